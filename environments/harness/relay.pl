# Listens on loopback, prints its port, and carries each connection over standard input and output.
# A frame is a connection's number and a size, as two 32-bit integers, then the bytes. Size 0 closes.
use strict;
use IO::Select;
use IO::Socket::INET;

$SIG{PIPE} = "IGNORE";
$| = 1;
binmode $_ for \*STDIN, \*STDOUT;
my $listener = IO::Socket::INET->new(LocalAddr => "127.0.0.1", Listen => 128) or exit 1;
print $listener->sockport, "\n";
my $watched = IO::Select->new(\*STDIN, $listener);
my ($count, $pending, %sockets, %numbers) = (0, "");

sub drop {
    my $socket = delete $sockets{ $_[0] } or return;
    delete $numbers{$socket};
    $watched->remove($socket);
    close $socket;
}

while (1) {
    my ($ready) = $watched->can_read or next;
    if ($ready == $listener) {
        my $socket = $listener->accept or next;
        $sockets{ $numbers{$socket} = ++$count } = $socket;
        $watched->add($socket);
    } elsif (my $number = $numbers{$ready}) {
        sysread($ready, my $data, 65536) or drop($number);
        print pack("N N/a*", $number, $data // "");
    } else {
        sysread(STDIN, $pending, 65536, length $pending) or exit;
        while (length $pending >= 8) {
            my ($number, $size) = unpack "NN", $pending;
            last if length $pending < 8 + $size;
            my $data = substr substr($pending, 0, 8 + $size, ""), 8;
            if (!$size) { drop($number) }
            elsif ($sockets{$number}) { print { $sockets{$number} } $data }
        }
    }
}
