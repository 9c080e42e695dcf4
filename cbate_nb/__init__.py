"""Treatment effects from observational data, with energy balancing and neural additive models."""

__version__ = "0.1.0"

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._moved import MOVED, Finder

if TYPE_CHECKING:
    from ._base.messages import DataWarning as DataWarning
    from .analysis import read_study as read_study
    from .balance.diagnostics import balance_summary as balance_summary
    from .balance.diagnostics import balance_table as balance_table
    from .balance.diagnostics import baseline_table as baseline_table
    from .balance.dose_weights import independence_weights as independence_weights
    from .balance.energy import energy_distance as energy_distance
    from .balance.weighting import energy_weights as energy_weights
    from .datasets import load_nhefs as load_nhefs
    from .datasets import load_nhefs_follow_up as load_nhefs_follow_up
    from .datasets import simulate_ihdp as simulate_ihdp
    from .dose_response import DoseResponse as DoseResponse
    from .effects.e_values import e_value as e_value
    from .effects.heterogeneity import shape_bands as shape_bands
    from .effects.imputations import pool as pool
    from .effects.shapes import break_down as break_down
    from .effects.shapes import rank_features as rank_features
    from .effects.shapes import shape_table as shape_table
    from .estimator import CBATE as CBATE
    from .present.balance_plots import plot_distribution as plot_distribution
    from .present.balance_plots import plot_love as plot_love
    from .present.balance_plots import plot_weights as plot_weights
    from .present.check_plots import plot_held_out as plot_held_out
    from .present.check_plots import plot_robustness as plot_robustness
    from .present.check_plots import plot_sensitivity as plot_sensitivity
    from .present.curve_plots import plot_curves as plot_curves
    from .present.dose_plots import plot_dose_response as plot_dose_response
    from .present.effect_plots import plot_subgroups as plot_subgroups
    from .present.rows import write_rows as write_rows
    from .present.shape_plots import plot_breakdown as plot_breakdown
    from .present.shape_plots import plot_ranking as plot_ranking
    from .present.shape_plots import plot_shape as plot_shape
    from .present.shape_plots import plot_shapes as plot_shapes
    from .present.style import use_style as use_style
    from .survival import SurvivalEffect as SurvivalEffect

_HOMES = {
    "CBATE": "estimator",
    "SurvivalEffect": "survival",
    "DoseResponse": "dose_response",
    "pool": "effects.imputations",
    "read_study": "analysis",
    "energy_weights": "balance.weighting",
    "independence_weights": "balance.dose_weights",
    "energy_distance": "balance.energy",
    "balance_table": "balance.diagnostics",
    "balance_summary": "balance.diagnostics",
    "baseline_table": "balance.diagnostics",
    "shape_table": "effects.shapes",
    "shape_bands": "effects.heterogeneity",
    "rank_features": "effects.shapes",
    "break_down": "effects.shapes",
    "e_value": "effects.e_values",
    "plot_love": "present.balance_plots",
    "plot_weights": "present.balance_plots",
    "plot_distribution": "present.balance_plots",
    "plot_shape": "present.shape_plots",
    "plot_shapes": "present.shape_plots",
    "plot_ranking": "present.shape_plots",
    "plot_breakdown": "present.shape_plots",
    "plot_subgroups": "present.effect_plots",
    "plot_curves": "present.curve_plots",
    "plot_dose_response": "present.dose_plots",
    "plot_held_out": "present.check_plots",
    "plot_robustness": "present.check_plots",
    "plot_sensitivity": "present.check_plots",
    "use_style": "present.style",
    "write_rows": "present.rows",
    "load_nhefs": "datasets",
    "load_nhefs_follow_up": "datasets",
    "simulate_ihdp": "datasets",
    "DataWarning": "_base.messages",
}
__all__ = list(_HOMES)

sys.meta_path.append(Finder())


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the weights and the command's help never wait for torch.
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in MOVED:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
