"""A Spark table as `stats.refine` sees it."""

from __future__ import annotations

from pyspark.sql import DataFrame

from spark_qrsub.engines.spark.refine.block_pass import BlockPass
from spark_qrsub.engines.spark.refine.sql_pass import SqlPass
from spark_qrsub.engines.spark.sql import design_sql
from spark_qrsub.limits import result_budget
from spark_qrsub.stages import Stages, log
from spark_qrsub.stats.basis import Basis
from spark_qrsub.stats.inference.cluster_sums import Summing, Sums
from spark_qrsub.stats.refine.blocks import Piece
from spark_qrsub.stats.refine.condensed import Condensed
from spark_qrsub.stats.refine.request import Request
from spark_qrsub.table.blocks import FrameTask, ModelRows, TableBlocks
from spark_qrsub.table.names import TIME


class SparkBlocks(TableBlocks):
    def __init__(
        self, frame: DataFrame, rows: ModelRows, stage: Stages, reread: bool, result_size: float
    ) -> None:
        super().__init__(rows, stage)
        self.result_budget = min(self.result_budget, result_budget(result_size))
        usable = design_sql.never_null(frame, rows)
        self._grouped = SqlPass(usable.drop(TIME), rows, self.result_budget)
        self._blocks = BlockPass(usable, rows, self.result_budget, reread, self)

    def gather_frames(self, task: FrameTask, whole_subjects: bool) -> Piece:
        return self._blocks.gather(task, whole_subjects)

    def condense(self, request: Request) -> Condensed:
        if obstacle := self._grouped.obstacle(request):
            log.debug("This pass is in Python, because of %s.", obstacle)
            return super().condense(request)
        log.debug("This pass is in SQL.")
        with self.next_pass():
            return self._grouped.condense(request)

    def cluster_sums(self, summing: Summing, basis: Basis) -> list[Sums]:
        if not self._grouped.can_sum(summing):
            return super().cluster_sums(summing, basis)
        with self.next_pass():
            return [self._grouped.cluster_sums(summing, own, basis) for own in summing.groupings]
