"""Stand-ins for what cannot run in the tests. Commands run for real under them, in bubblewrap.

The clouds are servers on loopback, which the vendors' own SDKs talk to. They follow what those SDKs
send, accept and document, and have never been compared with the services.
"""

import pytest

pytest.register_assert_rewrite("tests.sandboxes.stand_ins.cloud_contract")
