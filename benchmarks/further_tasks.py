"""Score the reference policies on the suite's tasks beyond the first seven, and package that.

python benchmarks/further_tasks.py
"""

from crmac_agents.suite.record import FURTHER_TASKS_FILE, Suite, Trial
from crmac_agents.suite.table import table, upright
from crmac_agents.suite.tasks import FURTHER_TASKS
from crmac_agents.sweep.task_scores import score_on_task
from crmac_baselines import make_policy
from measuring import header, row


def trial(task, name):
    scenario = FURTHER_TASKS[task].scenario
    score = score_on_task(make_policy(name, scenario), scenario).score
    return Trial(task=task, policy=name, kind="reference", seed=0, score=score, held_out=True)


if __name__ == "__main__":
    suite = Suite(
        yardsticks={name: task.yardstick() for name, task in FURTHER_TASKS.items()},
        trials=[trial(name, x) for name, task in FURTHER_TASKS.items() for x in task.references],
    )
    suite.save(FURTHER_TASKS_FILE)
    titles, rows = upright(*table(suite))
    header(*titles)
    for cells in rows:
        row(*cells)
