"""From a clean scene to its endmembers, by whichever algorithms the settings name."""

from functools import partial

from gpu_stages.arrays import Floats
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.moments import Moments
from gpu_stages.core.stopwatch import spending_on
from gpu_stages.extractors.protocol import Found, WholeScene
from gpu_stages.extractors.windows import Scorer, score_scene, shrunk, spp_weighting
from gpu_stages.reduction.material_count import count_endmembers
from gpu_stages.settings import Settings
from gpu_stages.stages.protocol import Output


def extract(
    scene: BlockedScene, moments: Moments, settings: Settings, scores: Floats | None = None
) -> Found:
    """The scene is shifted to its mean. scores (pixels,) are first_scorer's, if already known."""
    narrow, subset = scene.narrowed()
    # An extractor that mixes pixels must mix them in the other bands too.
    if subset and settings.new_extractor().assumes_pure_pixels:
        found = extract(narrow, subset.narrow_moments(moments), settings, scores)
        if found.spectra is None:
            return found
        spectra = scene.spectra(found.pixels)
        spectra[:, subset.kept] = found.spectra
        return found._replace(spectra=spectra)
    # A count of materials is a close call by nature: it compares eigenvalues of noise.
    exact = settings.endmembers == "auto"
    if exact:
        with spending_on("reduction"):
            moments = scene.moments(exact=True)
    count = count_endmembers(moments, scene.cleaning.bands, settings)
    if settings.spp:
        with spending_on("spp"):
            if scores is None:
                scores = score_scene(scene, spp_weighting, settings, settings.spp // 2)
            scene = shrunk(scene, scores)
            moments = scene.moments()
        scores = None
        exact = False
    extractor = settings.new_extractor()
    if extractor.scorer and scores is None:
        with spending_on(settings.extract):
            scores = score_scene(scene, extractor.scorer, settings, extractor.delay_lines)
    reduce = partial(settings.new_reducer().final, scene, moments, exact=exact)
    reduce = spending_on("reduction")(reduce)  # type: ignore[assignment]
    return extractor.final(WholeScene(scene, moments, count, reduce, scores))


def first_scorer(settings: Settings) -> Scorer | None:
    """The windowed step that works on lines as they come: it needs nothing of the whole scene."""
    if not settings.window_delay_lines:
        return None
    return spp_weighting if settings.spp else settings.new_extractor().scorer


def live_outputs(settings: Settings) -> tuple[Output, ...]:
    """The extractor's output, if that step computes it: any other needs the whole scene."""
    scored = settings.window_delay_lines and not settings.spp
    return settings.new_extractor().outputs if scored else ()
