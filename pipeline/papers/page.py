"""`papers.html`: one page that needs no network."""

from pathlib import Path

from pipeline.papers import aggarwal, balakrishnan, lahaie, li, roberts
from pipeline.passes.progress import Progress
from pipeline.report.html import templates, vega
from pipeline.store.atomic import staged

_NAME = "papers.html"
_PAPERS = {
    "lahaie": lahaie.reproduce,
    "roberts": roberts.reproduce,
    "aggarwal": aggarwal.reproduce,
    "balakrishnan": balakrishnan.reproduce,
    "li": li.reproduce,
}


def write_papers(out: Path, progress: Progress | None = None) -> Path:
    """Recompute every paper into the folder `out`, and return the page's path."""
    progress = progress or Progress()
    # Staged first, so that a folder that cannot be written is refused before the work.
    with staged(out) as folder:
        papers = {}
        for name, reproduce in _PAPERS.items():
            with progress.stage(f"Recomputing {name.title()}"):
                papers[name] = reproduce()
        charts = {
            f"{name}-{number}-{panel}": chart
            for name, paper in papers.items()
            for number, exhibit in enumerate(paper.exhibits)
            for panel, chart in enumerate(exhibit.charts)
        }
        with progress.stage("Writing the page"):
            template = templates("pipeline.papers").get_template(_NAME)
            page = template.render(papers=papers, charts=charts, vega=vega())
            (folder / _NAME).write_text(page, encoding="utf-8")
    return out / _NAME
