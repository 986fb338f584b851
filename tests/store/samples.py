"""Records to store, and a store's whole content to compare."""

from pytest_potato_eval.records import Example, ExampleResult, Experiment, MetricSpec, Score, Trial


def examples(*ids):
    return [Example(id=name, inputs=f"question {name}", reference_outputs="Zoë") for name in ids]


def experiment(name, *, suite="qa", complete=True, created_at="2025-01-01T00:00:00.000+00:00"):
    return Experiment(
        id=name,
        suite=suite,
        dataset="qa",
        dataset_version="v0001",
        created_at=created_at,
        metrics=(MetricSpec(key="exact"),),
        complete=complete,
    )


def results(count=3):
    trial = Trial(outputs="answer\r\n", scores=(Score(key="exact", score=1.0),))
    return [ExampleResult(example=example, trials=(trial,)) for example in examples(*map(str, range(count)))]


def fill(store):
    store.put_examples("qa", examples("a", "b"), note="first", description="Questions")
    store.tag_version("qa", "prod")
    store.add_examples("qa", examples("c"))
    for name in ("old", "new"):
        store.experiments.save(experiment(name), results())
    store.experiments.tag("new", "main")
    store.collections.append("labels", [{"label": "good"}, {"label": "bad"}])
    return store


def content(store):
    return {
        "datasets": [
            (dataset, [store.examples(dataset.name, version.version_id) for version in dataset.versions])
            for dataset in store.datasets()
        ],
        "experiments": [(run, list(store.experiments.results(run.id))) for run in store.experiments.list()],
        "baseline": store.experiments.tagged("qa", "main"),
        "tags": store.experiments.tags(),
        "labels": store.collections.read("labels"),
    }
