from .checkpoint import load_model
from .evaluation import Evaluation, evaluate
from .methods.explanation import explain
from .models.base import Model
from .option_table import Options
from .studies.results import Study
from .studies.runner import study
from .training import Training, train

__all__ = [
    "Evaluation",
    "Model",
    "Options",
    "Study",
    "Training",
    "evaluate",
    "explain",
    "load_model",
    "study",
    "train",
]
