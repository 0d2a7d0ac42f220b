import threading

import pytest

from estimators.shards import on_threads


def test_an_error_does_not_wait_for_the_tasks_beside_it():
    released, ended = threading.Event(), []

    def task(number):
        if not number:
            raise ValueError("the first")
        released.wait(60)
        ended.append(number)

    with pytest.raises(ValueError, match="the first"):
        list(on_threads(task, range(50)))
    assert ended == []
    released.set()
