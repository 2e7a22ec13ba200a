"""What `fit` hands to a method, for tests of single steps."""

import jdlm


def task_for(model, y, X=None):
    class Caught(Exception):
        pass

    class Catcher(jdlm.MCMC):
        def _run(self, task):
            raise Caught(task)

    try:
        jdlm.fit(model, y, X=X, method=Catcher())
    except Caught as caught:
        return caught.args[0]
