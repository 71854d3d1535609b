"""What the tests of stacks share."""

from sandboxes.interface import SandboxSpec
from sandboxes.stack import MAIN, Service, Stack
from tests.sandboxes.servers import IMAGE

GREETER = """use IO::Socket::INET;
$server = IO::Socket::INET->new(LocalPort => 80, Listen => 5, ReuseAddr => 1);
while ($client = $server->accept) { print $client "hello"; close $client }"""


def beside(command, main=None, service=None, **spec):
    """A sandbox with one service, called `other`."""
    other = Service(image=IMAGE, command=command, **(service or {}))
    return SandboxSpec(stack=Stack({MAIN: main or Service(), "other": other}), **spec)
