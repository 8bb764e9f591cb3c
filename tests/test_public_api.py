import subprocess
import sys

import jaxsearch


def test_every_public_name_resolves():
    assert all(getattr(jaxsearch, name).__name__ == name for name in jaxsearch.__all__)


def test_the_compiler_gets_its_known_faulty_case_right_in_a_new_process():
    code = "import os; os.environ.pop('XLA_FLAGS', 0); import jax, jaxsearch.compiler as c; c.check_arithmetic(); "
    code += "print(jax.numpy.ones(1).dtype)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "float64\n"
