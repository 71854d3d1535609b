"""What the parts of a trainer actor share."""

from functools import cached_property
from tempfile import TemporaryDirectory

import torch

from actors.model_files import ModelFiles
from actors.plan import Plan
from train.learner import Learner
from train.loss import Objective
from train.models import Model
from train.ranks import Ranks


class RankState:
    _folder: TemporaryDirectory[str]
    _plan: Plan
    _files: ModelFiles
    _objective: Objective
    _ranks: Ranks
    _model: Model
    _served_dtype: torch.dtype

    @cached_property
    def _learner(self) -> Learner:
        """It is created on first use, so that it begins from the weights of any warm start."""
        return Learner(self._model, self._plan.train, self._objective, self._ranks)
