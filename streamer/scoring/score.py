"""A product against the references that a user names."""

from collections.abc import Sequence
from pathlib import Path

from streamer.errors import InputError
from streamer.job.known_spectra import Library
from streamer.job.labels import Labels
from streamer.notebook import load
from streamer.scene_info import SceneInfo
from streamer.scoring.fractions import read_fractions
from streamer.scoring.measures import Score, score_abundances, score_labels, score_spectra


def score(
    product: Path,
    abundances: Path | None,
    labels: Path | None,
    spectra: Path | None,
    label_names: Sequence[str] = (),
    image: str | None = None,
) -> tuple[dict[str, Score], list[str]]:
    """A score for each kind of reference, and a sentence for each guess about them."""
    result = load(product)
    lines, samples = result.rmse.shape
    centres = None if result.wavelengths_nm is None else tuple(result.wavelengths_nm.tolist())
    shape = lines, samples, len(result.good_bands)
    scene = SceneInfo("", *shape, "float32", centres, georeference=dict(result.georeference))
    scores: dict[str, Score] = {}
    notes: list[str] = []
    if abundances:
        scores["abundances"] = score_abundances(result, read_fractions(abundances, scene, notes))
    if labels:
        # An endmember without a name is still a class of its own, which a label may be given.
        own = [name.replace("unknown", "unnamed", 1) for name in result.names]
        maps = {**result.class_names, "classes": own}
        if len(result.class_names.get("classes", ())) > len(own):
            maps["classes"] = result.class_names["classes"]
        image = image or ("identified" if "identified" in maps else "classes")
        if image not in maps:
            raise InputError(f"--image must be one of {', '.join(maps)}, not {image}.")
        truth = Labels.of_image(labels, label_names, (lines, samples), scene)
        notes += truth.notes
        classes = result.images.get(image, result.classes)
        scores["labels"] = score_labels(classes, maps[image], truth.image, truth.names)
        if empty := int(((truth.image > 0) & (classes == 0)).sum()):
            notes.append(f"{empty} labelled pixels have no data in the product, and are left out.")
    if spectra:
        library = Library(spectra)
        notes += library.notes_for(scene)
        scores["spectra"] = score_spectra(result, *library.named_spectra(scene))
    return scores, notes
