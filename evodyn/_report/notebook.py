"""How models and results show themselves in a notebook."""

from collections.abc import Callable
from typing import Any

from evodyn._ecology.results import Attractor
from evodyn._ecology.staged import Staged
from evodyn._fitting.fit import Fit
from evodyn._model.model import Model
from evodyn._numerics.tracing import is_traced
from evodyn._report import models, results
from evodyn._report.markup import folded, join, paragraphs, tag
from evodyn._strategies.listing import Strategies
from evodyn._strategies.sensitivity import Sensitivity
from evodyn._strategies.strategy import Strategy

# Without these classes, Jupyter would typeset a user's text that has dollar signs.
_LITERAL = {"class": "tex2jax_ignore mathjax_ignore"}


def _model(model: Model) -> Any:
    if is_traced(model):
        return None
    rules = models.equations(model) or folded("Rules", models.rules(model))
    return join([paragraphs([models.summary(model)]), rules, models.values(model)])


def _attractor(found: Attractor) -> Any:
    return None if isinstance(found, Staged) or found._traced else results.attractor(found)


def _strategy(found: Strategy) -> Any:
    return None if found.attractor._traced else results.strategy(found)


_VIEWS: dict[type, Callable[[Any], Any]] = {
    Model: _model,
    Attractor: _attractor,
    Strategy: _strategy,
    Strategies: results.strategies,
    Sensitivity: results.sensitivity,
    Fit: results.fit,
}


def as_html(shown: Any) -> str | None:
    """None for what JAX is tracing, which has no numbers to show, and falls back on its text."""
    content = next(view for kind, view in _VIEWS.items() if isinstance(shown, kind))(shown)
    return content and str(tag("div", content, **_LITERAL))
