"""Which idle connection a request gets, with time as a number."""

from cardlb_service.forwarding.idle import IdleConnections


class Connection:
    def __init__(self):
        self.closing, self.transport = False, self

    def is_closing(self):
        return self.closing

    def close(self, flush=False):
        self.closing = True


def keep(idle, *times):
    connections = [Connection() for _ in times]
    for connection, time in zip(connections, times, strict=True):
        idle.keep(connection, time, time + 1)
    return connections


def trusted():
    idle = IdleConnections()
    for _ in range(4):
        keep(idle, -2)
        idle.expire(-1)
    return idle


def test_the_rest_is_long_until_connections_outlast_it_and_again_once_one_is_closed():
    idle = IdleConnections()
    idle.keep(connection := Connection(), 0, 60)
    assert [idle.take_rested(0.99), idle.take_rested(1)] == [None, connection]
    idle = trusted()
    first, _ = keep(idle, 0, 0)
    assert [idle.take_rested(0.049), idle.take_rested(0.05)] == [None, first]
    idle.backend_closed(True)
    assert idle.take_rested(0.49) is None


def test_light_traffic_gets_new_connections_unless_those_are_costly():
    idle, reused = trusted(), {False: [], True: []}
    for step in range(40):
        keep(idle, step / 4)
        reused[step >= 20].append(idle.take_rested(step / 4 + 0.2, costly=step >= 20) is not None)
        idle.take_newest(step / 4 + 0.2)
    assert (any(reused[False][10:]), all(reused[True])) == (False, True)


def test_a_new_connection_that_is_answered_leaves_the_idle_ones_open():
    idle = trusted()
    (connection,) = keep(idle, 0)
    idle.make_room("attempt", 1, True, 0)
    idle.ended("attempt")
    idle.expire(0.9)
    assert not connection.closing


def test_one_that_is_late_has_the_next_idle_one_closed_for_it():
    idle = trusted()
    (connection,) = keep(idle, 0)
    idle.make_room("attempt", 2, True, 0)
    assert idle.take_newest(0.01) is connection
    idle.expire(0.06)
    idle.keep(connection, 0.07, 1.07)
    assert connection.closing


def test_a_long_job_closes_nothing_on_a_backend_that_has_served_as_many_connections_before():
    idle = trusted()
    first, _ = keep(idle, 0, 0)
    idle.take_newest(0)
    idle.make_room("attempt", 1, True, 0)
    idle.expire(0.9)
    assert not first.closing


def test_a_server_that_serves_one_connection_is_seldom_kept_waiting():
    idle, now, waits = trusted(), 0.0, 0
    while now < 80:
        (connection,) = keep(idle, now)
        idle.make_room(now, 1, True, now)
        if not connection.closing:
            waits, now = waits + 1, now + 0.06
            idle.expire(now)
        assert connection.closing
        now += 0.01
    assert waits == 5


def test_with_no_descriptor_to_spare_a_new_connection_replaces_the_newest():
    idle = trusted()
    connections = keep(idle, 0, 0.01)
    idle.make_room("attempt", 1, False, 0.02)
    assert [connection.closing for connection in connections] == [False, True]
