"""Saves and opens fits and fitted models."""

import schurcast.forecasting.forecast  # noqa: F401 - registers the saved classes of every method
from schurcast.errors import InputError
from schurcast.files.archive import read_archive
from schurcast.forecasting.pipeline.model import Model
from schurcast.forecasting.upgrade import upgraded
from schurcast.spectral.extraction.fit import Fit
from schurcast.types import FilePath


def save(result: Fit | Model, path: FilePath) -> None:
    """Writes a fit or a fitted model, with its data, in a versioned format without pickle.

    Args:
        result: What `extract` or a method's `fit` returned.
        path: The file to write, by custom with the ending `.zip`.
    """
    if not isinstance(result, Fit | Model):
        raise InputError(
            f"A {type(result).__name__} cannot be saved; write its to_frame(), or save a Fit or "
            "a Model."
        )
    result.save(path)


def load(path: FilePath) -> Fit | Model:
    """Opens a file that `save` wrote, in this or any earlier release.

    Args:
        path: The file.

    Returns:
        The fit or the model. It predicts on the CPU, wherever it was fitted.
    """
    if not isinstance(result := read_archive(path), Fit | Model):
        raise InputError(f"{path} is damaged: it holds no fit and no model. Fit and save again.")
    return upgraded(result) if isinstance(result, Model) else result
