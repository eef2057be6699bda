"""The DAGs of the real Airflow that the tests start."""

import json
import os
from pathlib import Path

from airflow.providers.standard.operators.empty import EmptyOperator
from airflow.sdk import DAG, Asset, Param, get_current_context, task

HOME = Path(os.environ["AIRFLOW_HOME"])


@task
def record() -> None:
    """Write what the run was given to a file, as a JSON list."""
    context = get_current_context()
    run = context["dag_run"]
    given = [event.extra for events in context["triggering_asset_events"].values() for event in events]
    partial = HOME / f"{run.dag_id}.{run.run_id}"
    partial.write_text(json.dumps(given or [run.conf]))
    partial.rename(HOME / "recorded" / partial.name)


with DAG("record_conf"):
    record()

with DAG("record_events", schedule=[Asset("recorded")]):
    record()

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
