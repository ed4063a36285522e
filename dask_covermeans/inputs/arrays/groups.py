"""Find the array that a group stands for."""

from collections.abc import Mapping

from ..features import listed


def only_array(shapes: Mapping[str, tuple[int, ...]], where: str) -> str:
    """The name of the one array among these."""
    if not shapes:
        raise ValueError(f"The group {where} holds no array.")
    if len(shapes) > 1:
        arrays = listed([f"{name} {shape}" for name, shape in sorted(shapes.items())])
        raise ValueError(
            f"The group {where} holds {len(shapes)} arrays: {arrays}. "
            f"Name the one to use, as in {where}/ARRAY."
        )
    return next(iter(shapes))
