"""Runs with no tags, on `--requests` or on a log's methods and paths, and how their outcome is told."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from cardlb.policies import get_policy
from cardlb_cli import predictions
from cardlb_cli.measurements import note, progress
from cardlb_cli.workload_options import DEFAULT_LOAD, WorkloadOptions

if TYPE_CHECKING:
    from cardlb_simulator import Result, Workload
    from cardlb_simulator.online.comparison import Comparison, Prediction


@dataclass(frozen=True)
class Outcome:
    workload: "Workload"
    comparison: "Comparison"
    requests: int
    notes: tuple[str, ...]


def run(
    options: WorkloadOptions, names: Sequence[str], refused: Mapping[str, object], *, exact_tags: bool
) -> Outcome:
    """`refused` has the command's own flags that make no sense here, each None unless it was given."""
    options.check_for_requests(refused)

    from cardlb_simulator.online import comparison, untagged
    from cardlb_simulator.traces.recorded import read_requests

    recorded = read_requests(options.requests or "", encoding=options.encoding)
    requests, seconds = comparison.first_jobs(recorded, options.jobs)
    load = DEFAULT_LOAD if options.load is None else options.load
    workload = options.on_pool(comparison.workload_of(seconds, options.workers, load))
    notes = [*recorded.notes, *options.caveats(of_recorded_times=True)]
    if not workload._kind.is_the_papers:
        notes.append(
            "The estimates are those learned on workers that run one job at a time, "
            "and the thresholds are the recipe's for all of them, known from the start."
        )
    elif borrowers := [name for name in names if untagged.borrows_estimates(get_policy(name))]:
        notes.append(
            f"For {', '.join(borrowers)}, the estimates are those learned under lwl, "
            "and the thresholds are the recipe's for all of them, known from the start."
        )
    for sentence in notes:
        note(sentence)
    with progress("simulated", after_s=2) as show:
        found = comparison.compare(
            workload, requests, seconds, names,
            exact_tags=exact_tags, trials=options.trials, seed=options.seed, progress=show,
        )  # fmt: skip
    return Outcome(workload, found, len(seconds), tuple(notes))


def print_json(outcome: Outcome, results: Sequence["Result"], **more: Any) -> None:
    found = outcome.comparison
    predictions.warn((result.policy, result) for result in found.results)
    predictions.print_json(
        outcome.workload, results,
        requests=outcome.requests, warmup_jobs=0, trials=found.trials, notes=outcome.notes,
        prediction=_as_json(found.prediction), **more,
    )  # fmt: skip


def print_text(outcome: Outcome, *, with_gains: bool = True) -> None:
    found = outcome.comparison
    print(f"{predictions.describe(outcome.workload)}.")
    print(f"{found.trials} × {outcome.requests:,} requests with no tags. The time to learn is counted.")
    rows = [(result.policy, result) for result in found.results]
    if found.baseline not in found.results:
        rows.insert(0, (found.baseline.policy, found.baseline))
    predictions.print_table_of(rows)
    predictions.warn(rows)
    others = [result for result in found.results if result is not found.baseline]
    for title, results in (("With no tags", others), ("For comparison, with exact tags", found.exact_tags)):
        if results and with_gains:
            print(f"{title}, against {found.baseline.policy}:")
            for result in results:
                print(f"  {result.policy}: {predictions.gains(result, found.baseline)}")
    if found.prediction:
        print(*_tell(found.prediction), sep="\n")


def from_log(
    workload: "Workload", names: Sequence[str], seed: int, *, exact_tags: bool
) -> "Comparison | None":
    """None unless it is a trace with paths."""
    if workload._trace is None or workload._trace._requests is None:
        return None
    from cardlb_simulator.online.comparison import compare_on_log

    with progress("simulated with no tags", after_s=2) as show:
        return compare_on_log(workload, list(dict.fromkeys(names)), seed, show, exact_tags=exact_tags)


def tell_log(found: "Comparison") -> list[str]:
    method = (
        f"That is with no tags, from a replay of the log's last {found.baseline.jobs:,} jobs in which cardlb "
        "learns sizes from methods and paths as it goes. If bodies tell the size, the gain may be larger:"
        " record some requests, and give them as --requests."
    )
    return [method, " ".join(_tell(found.prediction))] if found.prediction else [method]


def log_as_json(found: "Comparison") -> dict[str, Any]:
    sized = {result.policy for result in found.exact_tags}
    return {
        "results": [result.as_json() for result in found.results if result.policy in sized],
        "ignoring_sizes": [result.as_json() for result in found.results if result.policy not in sized],
        "exact_tags": [result.as_json() for result in found.exact_tags],
        "least_connections": found.baseline.as_json(),
        "prediction": _as_json(found.prediction),
    }


def _as_json(prediction: "Prediction | None") -> dict[str, Any] | None:
    if prediction is None:
        return None
    return asdict(prediction) | {"fields": [field._asdict() for field in prediction.fields]}


def _tell(prediction: "Prediction") -> list[str]:
    if prediction.in_use_from is None:
        return [
            "Prediction never came into use, so sizes were the routes' means: the requests are too few, "
            "tell no more than their routes, or are too short or frequent to repay reading."
        ]
    lines = [
        f"Prediction came into use at request {prediction.in_use_from:,} and sized "
        f"{prediction.predicted_share:.0%} of the jobs, with a correlation of {prediction.correlation:.2f}."
    ]
    if not prediction.fields:
        return [*lines, "By the end it was out of use again."]
    named = ", ".join(f"{_printable(name)} ({share:.0%})" for name, share in prediction.fields)
    return [*lines, f"Fields that predict time: {named}."]


def _printable(name: str | None) -> str:
    """A name is a client's text, which must not steer the terminal."""
    if name is None:
        return "an unnamed field"
    return name if name.isprintable() else json.dumps(name)
