"""Returns the chosen experts from vLLM on a CPU.

vLLM connects its capture of them only to its newer model runner, which needs Triton. These classes
connect the same capture to the older runner. The experts are those that the kernels were given.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
from vllm.distributed.aux_output_connector.connector import AuxOutputSchedulerConnector
from vllm.distributed.aux_output_connector.worker import get_aux_output_connector
from vllm.v1.core.sched.scheduler import Scheduler

from actors.engines.vllm_cpu_worker import CpuWorker


class RoutingScheduler(Scheduler):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.aux_output_connector = AuxOutputSchedulerConnector()


class RoutingCpuWorker(CpuWorker):
    def initialize_from_config(self, kv_cache_config: Any) -> None:
        super().initialize_from_config(kv_cache_config)
        model = self.model_runner.get_model()
        self._capture = get_aux_output_connector(model, self.vllm_config, kv_cache_config)

    def execute_model(self, scheduler_output: Any) -> Any:
        self._capture.begin_step(scheduler_output.aux_output_connector_metadata)
        return super().execute_model(scheduler_output)

    def sample_tokens(self, grammar_output: Any) -> Any:
        batch = self.model_runner.input_batch
        as_the_newer_runner_has_it = SimpleNamespace(
            req_ids=batch.req_ids,
            query_start_loc_np=self.model_runner.query_start_loc.np,
            num_computed_tokens_np=batch.num_computed_tokens_cpu[: batch.num_reqs],
        )
        pending = self._capture.prepare_output(as_the_newer_runner_has_it)
        output = super().sample_tokens(grammar_output)
        if pending:  # Only the first of several workers has one.
            sampled = np.array([len(ids) for ids in output.sampled_token_ids])
            pending.enqueue_cpu_copy(sampled, num_rejected=np.zeros_like(sampled))
            output.aux_output_connector_output = pending.process_output()
        return output
