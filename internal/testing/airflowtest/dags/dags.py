"""The DAGs of the real Airflow that the tests start."""

import json
import os
from pathlib import Path

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, Asset, Param, get_current_context, task

HOME = Path(os.environ["AIRFLOW_HOME"])


def write(values: list[object]) -> None:
    """Write a JSON list to the run's own file."""
    run = get_current_context()["dag_run"]
    partial = HOME / f"{run.dag_id}.{run.run_id}"
    partial.write_text(json.dumps(values))
    partial.rename(HOME / "recorded" / partial.name)


@task
def record() -> None:
    """Record what the run was given."""
    context = get_current_context()
    run = context["dag_run"]
    given = [event.extra for events in context["triggering_asset_events"].values() for event in events]
    write(given or [run.conf])


@task
def record_date(date: str) -> None:
    """Record a rendered date."""
    write([date])


with DAG("record_conf"):
    record()

with DAG("record_events", schedule=[Asset("recorded")]):
    record()

with DAG("record_date", params={"id": "mine"}):
    record_date("{{ ds }}")

with DAG("follows_folder", schedule=[Asset(name="folder", uri="TEST://bucket/in/?b=2&a=1#top")]):
    EmptyOperator(task_id="nothing")

with DAG("needs_order", params={"order": Param(type="integer")}):
    EmptyOperator(task_id="nothing")

# A test changes this asset's URI through the file.
with DAG("follows_moving", schedule=[Asset(name="moving", uri=(HOME / "moving-uri").read_text())]):
    EmptyOperator(task_id="nothing")

# Each slot is an empty destination for one test. The scheduler finishes its runs without starting a process.
for number in range(int(os.environ["TRIGGERD_SLOTS"])):
    with DAG(f"slot_{number}"):
        EmptyOperator(task_id="nothing")
    with DAG(f"follows_slot_{number}", schedule=[Asset(name=f"slot_{number}", uri=f"test://slots/{number}")]):
        EmptyOperator(task_id="nothing")
