from rtdaq.messages import counted, unresolved


def test_one_of_a_thing_is_singular():
    assert [counted(count, "gap") for count in (0, 1, 1200)] == ["0 gaps", "1 gap", "1,200 gaps"]
    assert unresolved("tmgs", 1).startswith("tmgs: 1 anomaly, faint or beside the track, needs")
    assert unresolved("tmgs", 2).startswith("tmgs: 2 anomalies, faint or beside the track, need ")
