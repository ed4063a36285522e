from benchmarks.harness.results import REPOSITORY
from benchmarks.page.draw import PUBLISHED_PAGE, draw_page


def test_the_published_page_is_what_the_saved_results_draw(tmp_path):
    draw_page(REPOSITORY / "benchmarks" / "results", tmp_path / "page.md")

    drawn, published = (
        page.read_text("utf-8").partition("Do not edit it. -->")[2]
        for page in (tmp_path / "page.md", PUBLISHED_PAGE)
    )
    assert drawn == published != ""
