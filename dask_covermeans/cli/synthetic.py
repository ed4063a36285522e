"""Synthetic coordinates that are skewed the way traffic accidents are."""

from typing import NamedTuple

import dask.array as da
import numpy as np

_CHUNK_ROWS = 500_000
_N_REGIONS = 14
_N_CITIES = 1500
_ROADS_PER_CITY = 3
_ROAD_SHARE = 0.25
_ROAD_WIDTH = 0.02
_DECIMALS = 3  # a metre, so that busy places repeat as they do in real records


class _Country(NamedTuple):
    """Cities and the roads between them, in kilometres."""

    cities: np.ndarray  # (n_cities, 2)
    city_radius: np.ndarray
    city_share: np.ndarray
    roads: np.ndarray  # (n_roads, 2), the city at each end
    road_bend: np.ndarray
    road_share: np.ndarray


def traffic_like(n_rows: int, seed: int = 0) -> da.Array:
    """Points in cities of heavy-tailed sizes and along the roads between them.

    Parameters
    ----------
    n_rows : int
        The number of points.
    seed : int, default=0
        Decides the map and the points. One seed gives the same map for any `n_rows`.

    Returns
    -------
    dask.array.Array of shape (n_rows, 2)
        Lazy float64 coordinates in kilometres, in no particular order.
    """
    if n_rows < 1:
        raise ValueError(f"n_rows must be at least 1, got {n_rows}.")
    return da.map_blocks(
        _draw_chunk,
        seed,
        chunks=da.core.normalize_chunks((_CHUNK_ROWS, 2), (n_rows, 2)),
        meta=np.empty((0, 2)),
        name=f"traffic-like-{n_rows}-{seed}",
    )


def _draw_chunk(seed: int, block_info: dict) -> np.ndarray:
    chunk = block_info[None]
    n_rows = chunk["chunk-shape"][0]
    country = _draw_country(np.random.default_rng([seed, 0]))
    rng = np.random.default_rng([seed, 1, chunk["chunk-location"][0]])
    on_road = rng.random(n_rows) < _ROAD_SHARE
    points = np.empty((n_rows, 2))
    points[on_road] = _draw_on_roads(country, int(on_road.sum()), rng)
    points[~on_road] = _draw_in_cities(country, int((~on_road).sum()), rng)
    return points.round(_DECIMALS)


def _draw_country(rng: np.random.Generator) -> _Country:
    regions = rng.uniform((0, 0), (1200, 700), (_N_REGIONS, 2))
    cities = regions[rng.integers(_N_REGIONS, size=_N_CITIES)] + rng.normal(0, 55, (_N_CITIES, 2))
    size = 1 / np.arange(1, _N_CITIES + 1)  # Zipf's law
    gaps = np.linalg.norm(cities[:, None] - cities, axis=2)
    neighbours = np.argsort(gaps, axis=1)[:, 1 : _ROADS_PER_CITY + 1]
    local_roads = [(city, other) for city, row in enumerate(neighbours) for other in row]
    # A highway leads from each large city to the nearest one that is larger still.
    highways = [(city, gaps[city, :city].argmin()) for city in range(1, _N_CITIES // 10)]
    roads = np.array(local_roads + highways)
    traffic = np.sqrt(size[roads].prod(axis=1) * gaps[roads[:, 0], roads[:, 1]])
    return _Country(
        cities=cities,
        city_radius=0.2 + 9 * np.sqrt(size),
        city_share=size / size.sum(),
        roads=roads,
        road_bend=rng.normal(0, 0.1, len(roads)),
        road_share=traffic / traffic.sum(),
    )


def _draw_in_cities(country: _Country, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    city = rng.choice(_N_CITIES, n_rows, p=country.city_share)
    spread = country.city_radius[city] * rng.exponential(size=n_rows)
    return country.cities[city] + spread[:, None] * rng.standard_normal((n_rows, 2))


def _draw_on_roads(country: _Country, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    road = rng.choice(len(country.roads), n_rows, p=country.road_share)
    start = country.cities[country.roads[road, 0]]
    along = country.cities[country.roads[road, 1]] - start
    across = along[:, ::-1] * (1, -1)
    way = rng.random((n_rows, 1))
    bend = country.road_bend[road, None] * np.sin(2 * np.pi * way)
    return start + way * along + bend * across + rng.normal(0, _ROAD_WIDTH, (n_rows, 2))
