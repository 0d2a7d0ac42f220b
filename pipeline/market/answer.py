"""The answer to a question. Each part of it is worked out when it is first read."""

from functools import cached_property
from os import PathLike

import altair as alt
import polars as pl

from pipeline.errors import InputError
from pipeline.evaluation.challengers import click_score_table
from pipeline.evaluation.choice.decision import Decision
from pipeline.evaluation.choice.experiment import experiment_sizes
from pipeline.evaluation.choice.impact import lifts_by
from pipeline.evaluation.comparison import frontier_against
from pipeline.evaluation.shown_ads import write_shown_ads
from pipeline.market.display import AnswerTable
from pipeline.market.workspace import lasting_folder
from pipeline.paths import user_path
from pipeline.report.charts.gallery import answer_chart
from pipeline.report.charts.style import for_notebook
from pipeline.report.export import export, staged_output
from pipeline.report.results import StudyResults, assumptions_of, warnings_of
from pipeline.store.store import STORE
from pipeline.warnings.ranking import CodedWarning, ranked


class Answer:
    """What some policies would bring over the logged rule. `Market.what_if` makes one.

    It shows as a table in a notebook and in a terminal. Totals are over the whole log, and lifts
    are shares: 0.05 is +5%. docs/output.md describes the columns.

    Example:
        >>> import polars as pl
        >>> log = pl.DataFrame({"auction_id": [1, 1], "ad_id": ["a", "b"], "bid": [3.0, 1.0]})
        >>> answer = fit(log).what_if(reserve_price=1.5)
        >>> answer.frontier["revenue_lift"].to_list()
        [0.0, 0.5]
        >>> answer.rows().select("policy", "ad_id", "price").collect().rows()
        [('logged', 'a', 1.0), ('policy 1', 'a', 1.5)]
    """

    def __init__(self, decision: Decision) -> None:
        self._decision = decision
        self._slices: dict[str, pl.DataFrame] = {}

    @property
    def frontier(self) -> pl.DataFrame:
        """A row for the logged rule and each policy, with the columns of `frontier.csv`."""
        return self._decision.frontier.table.clone()

    @property
    def warnings(self) -> list[CodedWarning]:
        """What could mislead, the gravest first. Each has a `code`, `text` and `remedy`."""
        fits, notices = self._decision.fits, warnings_of(self._decision.behind_lifts())
        return ranked(
            notices, assumptions_of(fits.rule, fits.log, fits.clicks, self._decision.frontier)
        )

    @property
    def click_scores(self) -> pl.DataFrame:
        """Each logged click score's calibration and log loss, beside a policy that ranks by it."""
        decision, fits = self._decision, self._decision.fits
        return click_score_table(fits.log, fits.clicks, decision.policies.rules, self.frontier)

    def by(self, column: str) -> pl.DataFrame:
        """Give each policy's totals and lifts for each value of a column.

        The column may be any of the stored log's, or `day` or `position`. Its values are text.
        """
        if not isinstance(column, str):
            raise InputError(f"by takes the name of one column, not {column!r}.")
        if column not in self._slices:
            with self._decision.progress.stage(f"Summing by {column}"):
                self._slices[column] = lifts_by(self._decision, column)
        return self._slices[column].clone()

    def against(self, policy: str | int) -> pl.DataFrame:
        """Give the frontier with paired lifts over one policy, which is named or numbered."""
        return frontier_against(self._decision, self._decision.policies.number_of(policy))

    def rows(self) -> pl.LazyFrame:
        """Give each policy's shown ads, with their `slot`, `price` and expected `clicks`."""
        return self._rows

    @cached_property
    def _rows(self) -> pl.LazyFrame:
        with self._decision.progress.stage("Listing the shown ads"):
            return write_shown_ads(self._decision, lasting_folder())

    def test_size(self) -> pl.DataFrame:
        """Give, for each policy, the test that would detect its change in revenue."""
        return self._test_sizes.clone()

    @cached_property
    def _test_sizes(self) -> pl.DataFrame:
        with self._decision.progress.stage("Sizing the tests"):
            return experiment_sizes(self._decision)

    def plot(self) -> alt.TopLevelMixin:
        """Draw the lifts of a few policies, or the tradeoff of revenue and clicks among many."""
        return for_notebook(answer_chart(self._decision), "No policy has a lift to draw.")

    def report(self, folder: str | PathLike[str]) -> None:
        """Write `report.html` and its tables, as a study of these policies would."""
        out = user_path(folder)
        if (out / STORE).exists():
            raise InputError(f"{out} holds a study, which this would spoil. Name another folder.")
        with staged_output(out, replaces_study=True) as staging:
            results = StudyResults.of(self._decision)
            with self._decision.progress.stage("Writing the report"):
                export(results, staging)

    def __repr__(self) -> str:
        return AnswerTable.of(self._decision, self.warnings).text()

    def _repr_html_(self) -> str:
        return AnswerTable.of(self._decision, self.warnings).html()
