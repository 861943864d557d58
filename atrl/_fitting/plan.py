"""Decide from a user's samples which analysis a model is."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from atrl._errors import AtrlError, DataError, listing, needs_rows
from atrl._fitting.analysis import Analysis, OneSource
from atrl._fitting.several_sources import SeveralSources
from atrl._fitting.two_phase import WithSubsample
from atrl._formula.unmeasured import named_unmeasured
from atrl._frames.containers import DataFrame, is_frame
from atrl._frames.survey import SurveyDesign
from atrl._moments.target_moments import TargetMoments
from atrl._prepare.encode import SampleFrame
from atrl._prepare.inputs import FormulaRequest, from_formula
from atrl._prepare.subsample import MeasuredRows, Subsample, partly_measured

SourceDesign = SurveyDesign | Mapping[str, SurveyDesign | None] | None
Target = SampleFrame | TargetMoments


def source_names(sources: Iterable[object]) -> list[str]:
    """The keys of a dict of sources as text, which a file can hold."""
    names = [str(name) for name in sources]
    if not names or len(set(names)) < len(names):
        raise AtrlError(
            "The dict of sources must have at least one, and a different name for each."
        )
    return names


def _several(
    request: FormulaRequest,
    frames: Mapping[str, DataFrame],
    design: SourceDesign,
    target: Target,
) -> Analysis:
    names = source_names(frames)
    designs = design if isinstance(design, Mapping) else dict.fromkeys(frames, design)
    if odd := set(designs) ^ set(frames):
        raise AtrlError(
            f"source_design and source differ in the keys {listing(sorted(odd, key=str))}. Give "
            "each source a design, or None."
        )
    sources = [
        request.restricted(SampleFrame.of(frames[key], designs[key], f"source {name!r}"))
        for key, name in zip(frames, names, strict=True)
    ]
    return SeveralSources.of(from_formula(request, sources, target), names)


def _two_phase(
    request: FormulaRequest, sources: list[SampleFrame], target: Target, spec: object
) -> Analysis:
    if not isinstance(spec, Subsample):
        raise AtrlError('subsample must be an atrl.Subsample, as in Subsample("histology").')
    if isinstance(target, TargetMoments):
        raise needs_rows("A measured subsample", "Pass the target's frame")
    names = partly_measured(spec)
    if request.unmeasured is not None and set(named_unmeasured(request.unmeasured)) != set(names):
        raise DataError(
            "unmeasured= and Subsample name different variables. The measured rows must have "
            "every covariate, so list them all in Subsample and leave unmeasured= out."
        )
    if getattr(target.design.design, "fpc", None) is not None:
        raise AtrlError(
            "A finite population correction would also shrink the error from measuring only a "
            "subsample, to which it does not apply. Leave fpc= out of the target's design; the "
            "errors are then somewhat too large."
        )
    measured = MeasuredRows.within(target, spec)
    transfers = from_formula(replace(request, unmeasured=names), [*sources, measured], target)
    return WithSubsample.of(transfers, spec, measured)


def plan(
    request: FormulaRequest,
    source: DataFrame,
    design: SourceDesign,
    target: Target,
    subsample: Subsample | None,
) -> Analysis:
    """Encode the samples, and prepare each transfer that the analysis needs."""
    frames = [*source.values()] if isinstance(source, Mapping) else [source]
    frames += [target.frame.data] if isinstance(target, SampleFrame) else []
    columns = frozenset(name for frame in frames if is_frame(frame) for name in frame.columns)
    request = replace(request, columns=columns)
    if isinstance(target, SampleFrame):
        target = request.restricted(target)
    elif request.subset is not None:
        raise needs_rows("subset=", "Summarise only those rows, or make them the design's domain")
    if isinstance(source, Mapping):
        if subsample is not None:
            raise AtrlError("A Subsample takes one source at most. Pass one frame, or None.")
        return _several(request, source, design, target)
    if isinstance(design, Mapping) or (source is None and design is not None):
        raise AtrlError(
            "source_design does not match source. Give a dict only for a dict of frames, "
            "and none without a source."
        )
    if source is None and subsample is None:
        raise DataError(
            "The source must be a DataFrame. If the target itself measured the covariate on "
            "some rows, pass subsample=atrl.Subsample(...) with source=None."
        )
    sources = (
        [] if source is None else [request.restricted(SampleFrame.of(source, design, "source"))]
    )
    if subsample is not None:
        return _two_phase(request, sources, target, subsample)
    transfers = from_formula(request, sources, target)
    return OneSource(transfers.prepare(transfers.encoded.source))
