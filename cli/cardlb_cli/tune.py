"""`cardlb tune`"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cardlb import InputError, policy_names
from cardlb.policies import POLICIES
from cardlb_cli import predictions, recorded, reporting
from cardlb_cli.measurements import note, print_table, progress
from cardlb_cli.predictions import figure
from cardlb_cli.tuned_config import how_to_serve, write_policy
from cardlb_cli.workload_options import Json, Report, WorkloadOptions, with_workload

if TYPE_CHECKING:
    from cardlb_simulator import Result, Workload
    from cardlb_simulator.tuning import Tuning

_CANDIDATES = ["fcfs", "card", "sjf", "reserve", "balanced"]  # for --requests, beside least-connections


@with_workload
def tune(
    options: WorkloadOptions,
    policy: Annotated[
        str | None,
        Option(
            help="The policy whose thresholds to find, or several with commas, or all, "
            "to compare and recommend. "
            f"[default: card; with --requests, the best of {', '.join(_CANDIDATES)}]"
        ),
    ] = None,
    objective: Annotated[str, Option(help="What to minimise: mean, or a percentile such as p99.")] = "mean",
    target: Annotated[
        float | None,
        Option(metavar="SECONDS", help="Also tell how many workers each policy needs for this objective."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the thresholds to this config; its other settings stay."),
    ] = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Find thresholds for a distribution or a trace, and score them on jobs that were not fitted."""
    from cardlb_service.config import writer as config_writer
    from cardlb_service.config.routes import DEFAULT_POOL

    pool = DEFAULT_POOL if options.pool is None else options.pool
    if target is not None and not 0 < target < float("inf"):
        raise InputError(f"--target must be a number of seconds above 0, not {target:g}")
    if out:
        config_writer.check_target(out, pool)
    if options.requests is not None:
        refused = {"target": target, "report": report, "pool": None if out else options.pool}
        _tune_requests(options, policy, objective, out, pool, refused, as_json)
        return
    names = predictions.spelled_out(["card" if policy is None else policy])
    policy, compares = ",".join(names), len(names) > 1
    if report:
        reporting.check_target(report, options.trace, out)
    workload, notes = options.build(has_config=out is not None, with_requests=True)

    from cardlb_simulator import tuning

    with progress("tuned", after_s=2) as show:
        found = tuning.tune(
            workload, policy, objective=objective,
            jobs=options.jobs, trials=options.trials, seed=options.seed, progress=show,
        )  # fmt: skip
    tuned, scored_on = found.tuned, found.scored_on
    unseen = f"the last {1 - tuning.FITTED_SHARE:.0%} of the trace" if options.trace else "fresh jobs"
    summary = [f"Scored on {unseen}: {predictions.describe(scored_on)}.", f"Tuned for the {objective}."]
    verdict = list(_verdict(found, names, objective))
    if not tuned.stable:
        verdict.append(_why_unstable(scored_on, options))
    if untagged := recorded.from_log(workload, [tuned.policy, "balanced"], options.seed):
        verdict[0] += " That is with exact sizes, which nobody has."
        verdict[1:1] = recorded.tell_log(untagged)
    note("\n".join(verdict))
    if out:
        config_writer.write_params(
            out, pool, tuned.policy, tuned.params, in_seconds=workload.in_seconds, max_wait=options.max_wait
        )
        advice = how_to_serve(out, pool) if tuned.stable else "It is for an overloaded pool."
        note(f"Wrote {out}. {advice}")
    needs = {} if target is None else _find_capacity(workload, target, objective, options.seed)

    rows = [(tuned.policy + (", tuned" if tuned.params.as_json() else ""), tuned)]
    origin = ", tuned" if compares else ", recipe"
    rows += [(r.policy + (origin if r.params.as_json() else ""), r) for r in found.baselines]
    if as_json:
        predictions.warn(rows)
        more: dict[str, Any] = {"capacity": [_need_as_json(*need) for need in needs.items()]} if needs else {}
        more |= {"objective": objective, "beats_lwl": found.beats_lwl, "notes": notes}
        more["least_connections"] = found.least_connections and found.least_connections.as_json()
        more["no_tags"] = untagged and recorded.log_as_json(untagged)
        predictions.print_json(scored_on, found.baselines, tuned=tuned.as_json(), **more)
    else:
        print(summary[0])
        predictions.print_results(scored_on, rows)
        for name, values in vars(tuned.params).items():
            if values:
                print(f"{name}: {', '.join(f'{value:.4g}' for value in values)}")
        if target is not None:
            _print_capacity(needs, target, objective)
            if workload.replayed_jobs:
                print("Workers are counted on the whole trace, with thresholds fitted to it.")
    if report:
        # A trace's recipe is from its fitted part. Worked out again, it would see the jobs that score it.
        fixed = [label for label, result in rows if result is tuned or compares or options.trace]
        usual = found.least_connections
        assert usual is not None
        rows += [] if any(result.policy == usual.policy for _, result in rows) else [(usual.policy, usual)]
        command = (
            how_to_serve(out, pool) if out else predictions.serve_command(tuned.policy, options.max_wait)
        )
        if tuned.params.as_json() and not out:
            verdict.append("The proxy learns its own thresholds as it runs. --out FILE pins those below.")
        answer = reporting.Answer(tuned, verdict, command)
        reporting.write(report, options, answer, [*summary, *notes], scored_on, rows, fixed)


def _why_unstable(scored_on: "Workload", options: WorkloadOptions) -> str:
    if scored_on.load < 1:
        return "The queues kept growing over the scored jobs, so the figures depend on the trace's length."
    mend = "more --workers" if options.load is None else "a --load below 1"
    return f"At load {scored_on.load:.3g} no policy can keep up: give {mend}."


def _verdict(found: "Tuning", names: list[str], objective: str) -> Iterator[str]:
    results, compares = [found.tuned, *found.baselines], len(names) > 1
    tuned, usual = found.tuned, found.least_connections
    assert usual is not None
    yield predictions.verdict("Recommended" if compares else "The result", tuned, usual)
    if not found.beats_lwl and names != ["lwl"]:
        loser = "No policy beat" if compares else f"{names[0]} did not beat"
        yield f"{loser} lwl on the jobs kept for scoring, so the result acts as lwl."
    if compares:
        yield from _passed_over(tuned, results, usual, objective)
    if len(names) == len(POLICIES):
        best, *others = (result for result in results if not POLICIES[result.policy].holding)
        gains = predictions.gains(best, usual)
        yield f"With --queue worker, for workers that must queue for themselves: {best.policy} ({gains})."
        yield from (f"Among those, {sentence}" for sentence in _passed_over(best, others, usual, objective))


def _passed_over(
    best: "Result", results: Iterable["Result"], usual: "Result", objective: str
) -> Iterator[str]:
    lowest = min(
        (result for result in results if result.stable), key=lambda result: result.mean, default=best
    )
    if objective == "mean" and lowest.mean < best.mean:
        yield f"{lowest.policy} has a lower mean, but costs the tail: {predictions.gains(lowest, usual)}."


def _tune_requests(
    options: WorkloadOptions, policy: str | None, objective: str,
    out: Path | None, pool: str, refused: Mapping[str, object], as_json: bool,
) -> None:  # fmt: skip
    """Thresholds are learned online, so only the policy is left to choose."""
    from cardlb_simulator.tuning import Objective

    goal = Objective(objective)
    names = _CANDIDATES if policy is None else predictions.spelled_out([policy])
    outcome = recorded.run(options, names, refused, exact_tags=False)
    baseline = outcome.comparison.baseline
    results = {result.policy: result for result in (baseline, *outcome.comparison.results)}
    best = min(results.values(), key=goal.ranking(baseline if len(names) > 1 else None))
    command = predictions.serve_command(best.policy, options.max_wait)
    if out:
        write_policy(out, pool, best.policy, options.max_wait)
    if as_json:
        beats_lwl = goal.of(best) < goal.of(results["lwl"]) if "lwl" in results else None
        others = [result for result in results.values() if result is not best]
        recorded.print_json(
            outcome, others, tuned=best.as_json(), objective=objective, beats_lwl=beats_lwl, command=command
        )
        return
    recorded.print_text(outcome)
    verdict = (
        "Nothing beat it"
        if best is baseline
        else f"Against {baseline.policy}: {predictions.gains(best, baseline)}"
    )
    print(
        f"Best for the {objective}: {best.policy}, with a mean of {figure(best.mean)} s "
        f"and a p99 of {figure(best.p99)} s. {verdict}."
    )
    for sentence in _passed_over(best, results.values(), baseline, objective):
        print(sentence)
    print(f"Run it with: {command}")


def _print_capacity(needs: dict[str, "tuple[int, Result] | None"], target: float, objective: str) -> None:
    from cardlb_simulator.tuning import Objective

    goal = Objective(objective)
    print_table(
        [f"For a {objective} of {target:g} s", "workers", objective],
        [
            [name, str(n[0]), figure(goal.of(n[1]))] if n else [name, "out of reach", "-"]
            for name, n in needs.items()
        ],
    )


def _find_capacity(
    workload: "Workload", target: float, objective: str, seed: int
) -> dict[str, "tuple[int, Result] | None"]:
    from cardlb_simulator import workers_needed

    needs, names = {}, policy_names()
    with progress("sized", after_s=2) as show:
        for name in names:
            needs[name] = workers_needed(workload, name, target, objective=objective, seed=seed)
            show(len(needs) / len(names))
    return needs


def _need_as_json(policy: str, need: "tuple[int, Result] | None") -> dict[str, Any]:
    return (
        {"policy": policy, "workers": need[0], **need[1].as_json()}
        if need
        else {"policy": policy, "workers": None}
    )
