"""What `fetch` and `try` print."""

from collections.abc import Sequence

from flows.cluster.progress import say, warn
from flows.spec.loading import load_spec


def fetch(spec_name: str, changes: Sequence[str], refresh: bool) -> bool:
    spec, spec_folder = load_spec(spec_name, changes)
    from flows.fetching import fetch_spec  # Slow to import, and a spec's mistakes need not wait for it.

    say(f"Fetching what {spec.name} needs")
    fetched = fetch_spec(spec, spec_folder, refresh)
    for note in fetched.notes:
        warn(note)
    for checkpoint, folder in fetched.models.items():
        print(f"Model:   {checkpoint.name} at {checkpoint.revision[:12]}, in {folder}")
    print(f"Prompts: {fetched.prompts:,}" + (f", at {fetched.data_commit}" if fetched.data_commit else ""))
    print("This spec now runs without a hub, wherever these caches are seen.")
    return True


def try_(spec_name: str, changes: Sequence[str], address: str | None, out: str | None) -> bool:
    spec, spec_folder = load_spec(spec_name, changes)
    from flows.trial import try_spec

    say(f"Trying {spec.name}")
    trial = try_spec(spec, spec_folder, address, out)
    for note in trial.whole.notes:
        warn(note)
    pace, replica, tried = trial.pace, trial.pace.replica, trial.tried.spec.sampling
    arms, prompts, samples = len(trial.whole.arms), trial.whole.layout.prompts, spec.sampling.samples
    lines = {
        "Tried": f"{trial.tried.layout.prompts} prompts × {arms} arms × {tried.samples} samples of up to "
        f"{tried.max_new_tokens:,} tokens passed every stage. The longest prompt, of "
        f"{trial.longest_prompt:,} tokens, was among them",
        "Device": f"{replica['device']} on {replica['node']}, in {replica['dtype']}",
        "Decode path": replica["path"] + (f" ({replica['fallback']})" if replica["fallback"] else ""),
        "Batch": f"up to {pace.batch_rows:,} rows",
        "Speed": f"{pace.tokens_per_second:,.0f} tokens/s on one replica",
        "Whole run": f"about {_hours(trial.hours)} for {prompts * arms * samples:,} answers",
        "Generation": f"{_hours(trial.generation_hours)} on {trial.replicas} replica(s)",
        "Scoring": f"{_hours(trial.scoring_hours)} on those and {trial.cpus:g} CPU(s)",
    }
    for title, line in lines.items():
        print(f"{title + ':':13}{line}")
    print(
        f"\nThis is an estimate. Generation is scaled up from one timed batch of {pace.rows:,} rows, and "
        "every replica is taken to be as fast. Scoring is scaled up from the few answers above, which "
        "overstates quick scorers. Start-up, loading models and the summary are not counted."
    )
    if pace.length < spec.sampling.max_new_tokens:
        print(
            f"To save time, that batch was cut at {pace.length:,} of {spec.sampling.max_new_tokens:,} "
            "tokens, and unfinished answers are taken to run to the end. They may stop sooner, but later "
            "tokens are slower and take more memory."
        )
    return True


def _hours(hours: float) -> str:
    if hours >= 1:
        return f"{hours:,.1f} hours"
    shorter = f"{hours * 60:.0f} min" if hours * 60 >= 2 else f"{hours * 3600:.0f} s"
    return f"{hours:.2f} hours ({shorter})"
