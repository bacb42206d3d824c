import pytest

from tests.course.grading.courses import on_a_plain_machine


@pytest.fixture(scope="module", autouse=True)
def _plain_machine(tmp_path_factory):
    with on_a_plain_machine(tmp_path_factory.mktemp("home")):
        yield
