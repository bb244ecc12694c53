"""PSS/E's equipment, against values worked by hand and against pypowsybl."""

import itertools

import numpy as np
import pypowsybl
import pytest

from fwsolve.capacity.dispatch import solve_dispatch
from fwsolve.errors import InputError
from fwsolve.grid import read_grid, write_case

pytestmark = pytest.mark.filterwarnings("ignore:(case|copy). :UserWarning")

SECTIONS = [
    *("bus", "load", "shunt", "generator", "branch", "switch", "transformer", "area"),
    *("two_terminal", "vsc", "correction", "multi_terminal", "multi_section", "zone", "transfer"),
    *("owner", "facts", "switched_shunt", "gne", "induction", "substation"),
]
BUSES = ["1,'A',230.0,3", "2,'B',230.0,1", "3,'C',230.0,1"]


def line(start, end, x=0.1, circuit=1):
    return f"{start},{end},'{circuit}',0.0,{x},0.0"


def load(bus, mw):
    return f"{bus},'1',1,1,1,{mw},0.0"


def machine(bus, mw):
    return f"{bus},'1',{mw}"


LINES = [line(1, 2), line(2, 3), line(1, 3)]


def raw(revision=33, **sections):
    """By default three equal lines, over which bus 1 supplies 90 MW at bus 3: 30, 30 and 60 MW."""
    given = {"bus": BUSES, "load": [load(3, 90)], "generator": [machine(1, 90)], "branch": LINES}
    given |= sections
    lines = [f"0, 100.0, {revision}, 0, 0, 50.0", "a test", "", *["0 / system"] * (revision > 33)]
    for section in SECTIONS:
        if revision > 33 or section not in ("switch", "substation"):
            lines += [*given.get(section, []), f"0 / end of {section}"]
    return "\n".join([*lines, "Q", ""])


@pytest.fixture
def read(read_source):
    return lambda revision=33, **sections: read_source(raw(revision, **sections), "case.raw")


def powsybl_network(path):
    network = pypowsybl.network.load(str(path))
    (result,) = pypowsybl.loadflow.run_dc(
        network, pypowsybl.loadflow.Parameters(distributed_slack=False)
    )
    assert result.status.name == "CONVERGED"
    return network


# Names


@pytest.mark.parametrize(
    "record",
    [
        "2,'MILL'S END  ',230.0,1",
        "2,'KINGS' LYNN', 230.0, 1 / the town's",
        "2,'ST JAMES'',230.0,1",
        "2,''T ZAND',230.0,1",
        "2,'O''NEIL, A/B',230.0,1",
        '2,"12" PIPE",230.0,1',
        "2 'MILL'S END' 230.0 1",
        "2,'B'230.0,1",
    ],
)
def test_quotes_inside_names(read, record):
    transformer = ["1,2,0,'T',2,1,1,0,0,2,'QUEEN'S',1", "0,0.1", "230", "230"]
    grid = read(bus=[BUSES[0], record, BUSES[2]], branch=LINES[1:], transformer=transformer)
    assert grid.flows == pytest.approx([30, 60, 30])


# Transformers


@pytest.mark.parametrize(
    ("ends", "codes", "impedance", "first", "second", "x"),
    [
        ("1,3", "2,1", "0,0.1", "230", "253", 0.11),
        ("3,1", "2,1", "0,0.1", "253", "230", 0.11),
        ("1,3", "1,1", "0,0.1", "1.05", "0.9", 0.0945),
        ("1,3", "0,0", "0,0.1,50", "1.05", "0.9", 0.0945),
        ("1,3", "2,2", "0,0.05,50", "220,220", "230,230", 0.1 * 220 / 230),
        ("1,3", "1,2", "0,0.05,50", "1,220", "1,240", 0.1),
        ("1,3", "3,1", "0,0.1", "1,253", "1.1,0", 0.121),
        ("1,3", "1,3", "1.5e6,0.05,50", "1", "0", 0.08),
        ("1,3", "1,1", "0,0", "1.05", "1", 0),
    ],
)
def test_two_winding_transformers(read, ends, codes, impedance, first, second, x):
    transformer = [f"{ends},0,'1',{codes}", impedance, first, second]
    grid = read(branch=LINES[:2], transformer=transformer)
    assert abs(grid.flows[2]) == pytest.approx(90 * 0.2 / (0.2 + x))


def test_a_star_with_a_leg_of_zero(read):
    transformer = ["1,2,3,'1'", "0,0.08,100,0,0.06,100,0,0.14,100", "1", "1", "1"]
    grid = read(branch=LINES[2:], transformer=transformer, load=[load(3, 90), load(2, 12)])
    assert grid.flows == pytest.approx([56.5, 45.5, -12, -33.5])
    assert grid.to_bus.tolist() == [3, 11, 11, 11]


def random_transformer(random, buses, kv, circuit, cw, cz, revision):
    count = len(buses)
    status = 1 if count == 2 else random.choice([1, 1, 2, 3, 4])
    ends = ",".join(map(str, [*buses, 0][:3]))
    pairs = []
    for _ in range(1 if count == 2 else 3):
        loss = random.uniform(1e4, 1e6) if cz == 3 else 0.002
        pairs.append(f"{loss},{random.uniform(0.05, 0.2)},{random.uniform(40, 300)}")
    records = [f"{ends},'{circuit}',{cw},{cz},1,0,0,2,'T',{status},1,1.0", ",".join(pairs)]
    for index, bus in enumerate(buses):
        ratio = random.uniform(0.9, 1.1) * (kv[bus] if cw == 2 else 1)
        nominal = random.choice([0, kv[bus] * random.uniform(0.9, 1.1)])
        rest = f",{random.uniform(-5, 5)}" + ",100" * (12 if revision > 33 else 3)
        records.append(f"{ratio},{nominal}" + ("" if (count, index) == (2, 1) else rest))
    return records


@pytest.mark.parametrize("seed", range(12))
def test_random_grids_match_pypowsybl(tmp_path, seed):
    random, revision = np.random.default_rng(seed), (33, 35)[seed % 2]
    kv = dict(enumerate(random.choice([20.0, 110.0, 230.0, 400.0], 7).tolist(), 1))
    transformers = []
    codes = itertools.product((2, 3), (1, 2, 3), (1, 2, 3))
    for circuit, (count, cw, cz) in enumerate(codes):
        buses = (random.choice(7, count, replace=False) + 1).tolist()
        transformers += random_transformer(random, buses, kv, circuit, cw, cz, revision)
    for bus in range(1, 7):  # a chain, so that the grid is connected
        transformers += random_transformer(random, [bus, bus + 1], kv, "C", 1, 1, revision)
    path = tmp_path / "case.raw"
    text = raw(
        revision,
        bus=[f"{bus},'B{bus}',{kv[bus]},{3 if bus == 1 else 1}" for bus in kv],
        load=[load(bus, random.uniform(-20, 80)) for bus in kv],
        branch=[],
        transformer=transformers,
    )
    path.write_text(text)

    network = powsybl_network(path)
    legs = network.get_3_windings_transformers()[["p1", "p2", "p3"]].to_numpy().ravel()
    expected = np.nan_to_num(np.append(network.get_2_windings_transformers().p1, legs))
    np.testing.assert_allclose(read_grid(path).flows, expected, rtol=0, atol=1e-6)


# DC links


def two_terminal(settings, rectifier=3, inverter=2):
    """`settings` are MDC, RDC, SETVL, VSCHD, VCMOD and RCOMP."""
    ends = [f"{bus},1,20,5,0,1,230,1,1,1.5,0.5,0.00625" for bus in (rectifier, inverter)]
    return [f"'LINK',{settings}", *ends]


def vsc(first, second, line="1,0"):
    return [f"'LINK',{line}", first, second]


def taken_by_converters(grid):
    """Return the MW that DC links take from buses 1, 2 and 3, from the balance at each."""
    first, second, third = grid.flows[:3]
    return [grid.generators.output[0] - first - third, first - second, second + third - 90]


@pytest.mark.parametrize(
    ("settings", "sent", "received"),
    [
        ("1,0,60,500", 60, 60),
        ("1,3,60,0", 60, 60),
        ("0,0,60,500", 0, 0),
        ("1,10,0,500", 0, 0),
        ("1,10,100.4,500", 100.4, 100),  # 200 A at 500 kV at the inverter
        ("1,10,-100,500", 100.4, 100),
        ("2,10,200,500", 100.4, 100),
        ("1,10,100,500,0,10", 100, 99.6),  # 500 kV at the rectifier
        ("1,10,-99.8,500,0,5", 100.2, 99.8),
    ],
)
def test_two_terminal_links(read, tmp_path, settings, sent, received):
    grid = read(two_terminal=two_terminal(settings))
    write_case(grid, tmp_path / "copy.m", 0)
    for copy in (grid, read_grid(tmp_path / "copy.m")):
        assert taken_by_converters(copy) == pytest.approx([0, -received, sent], abs=1e-9)
        assert copy.notes == ()


@pytest.mark.parametrize(
    ("link", "taken"),
    [
        (vsc("2,1,1,300", "3,2,1,60"), [0, 60, -60]),
        (vsc("2,2,1,-60", "3,1,1,300"), [0, 60, -60]),
        (vsc("2,2,1,-60", "3,2,1,59"), [0, 60, -59]),
        (vsc("2,2,1,-60", "3,1,1,300", "0,0"), [0, 0, 0]),
        (vsc("2,0,1,-60", "3,1,1,300"), [0, 0, 0]),
        # 200 A: the line loses 0.4 MW, one converter 0.1 + 0.2 MW, the other its least, 0.5 MW.
        (vsc("2,2,1,-60.7,1,100,1", "3,1,1,300,1,100,1,500", "1,10"), [0, 60.7, -59.5]),
        (vsc("2,2,1,59.3,1,100,1", "3,1,1,300,1,100,1,500", "1,10"), [0, -59.3, 60.5]),
    ],
)
def test_vsc_links(read, link, taken):
    assert taken_by_converters(read(vsc=link)) == pytest.approx(taken, abs=1e-9)


@pytest.mark.parametrize(
    "link",
    [
        {"two_terminal": two_terminal("1,12,60,500,0,12")},
        {"two_terminal": two_terminal("2,0,150,500")},
        {"vsc": vsc("2,2,1,-60,1", "3,1,1,300,1")},
    ],
)
def test_links_match_pypowsybl(read, tmp_path, link):
    grid = read(**link)
    expected = powsybl_network(tmp_path / "case.raw").get_lines().p1
    assert grid.flows == pytest.approx(expected, abs=1e-6)


def multi_terminal(mode, first, second, ohms, second_dc_bus=0):
    """Converters at buses 1, 2 and 3 round DC bus 4. That at bus 3 holds 500 kV."""
    settings = {1: first, 2: second, 3: 500}
    return [
        f"'STAR',3,4,3,{mode},3",
        *(f"{bus},2,20,5,0,1,230,1,1,1.5,0.5,0.01,{value}" for bus, value in settings.items()),
        *(f"{bus},{bus},1,1,'DC',{second_dc_bus}" for bus in settings),
        "4,0",
        *(f"{bus},4,'1',1,{ohms}" for bus in settings),
    ]


def test_multi_terminal_links(read):
    def taken(*settings):
        return taken_by_converters(read(multi_terminal=multi_terminal(*settings)))

    assert taken(1, 100, -30, 0) == pytest.approx([100, -30, -70])
    assert taken(0, 100, -30, 0) == pytest.approx([0, 0, 0], abs=1e-9)
    # 300 A in and 100 A out leave 200 A, so the DC buses are at 505, 501, 500 and 502 kV.
    assert taken(2, 300, -100, 10) == pytest.approx([151.5, -50.1, -100])
    assert taken(1, 151.5, -50.1, 10) == pytest.approx([151.5, -50.1, -100])

    grid = read(multi_terminal=multi_terminal(1, 100, -30, 10, second_dc_bus=4))
    assert taken_by_converters(grid) == pytest.approx([100, -30, -70])
    assert "losses" in grid.notes[0]
    assert "130 MW" in grid.notes[0]


def island(kind=1, mw=40, **more):
    """A DC link brings 40 MW from bus 3 to bus 4, and a line takes it on to a load at bus 5."""
    return {
        "bus": [*BUSES, f"4,'D',230,{kind}", "5,'E',230,2"],
        "load": [load(3, 90), load(5, mw)],
        "branch": [*LINES, line(4, 5)],
        "two_terminal": two_terminal("1,0,40,500", 3, 4),
    } | more


@pytest.mark.parametrize(
    ("sections", "flow", "note"),
    [
        (island(), 40, "bus 4 takes up its imbalance of 0 MW"),
        (island(kind=3), 40, "bus 4 takes up its imbalance of 0 MW"),
        (island(mw=43), 43, "bus 4 takes up its imbalance of 3 MW"),
        (island(mw=70, generator=[machine(1, 0), machine(5, 20)]), 40, "bus 5 .* of 10 MW"),
        (island(3, 70, generator=[machine(1, 0), machine(5, 20)]), 50, "bus 4 .* of 10 MW"),
    ],
)
def test_an_island_fed_by_a_link(read, tmp_path, sections, flow, note):
    with pytest.warns(UserWarning, match=note):
        grid = read(**sections)
    flows = [130 / 3, 130 / 3, 260 / 3, flow]
    assert grid.flows == pytest.approx(flows)
    assert grid.generators.output[0] == pytest.approx(130)
    assert grid.with_load_level(1).flows == pytest.approx(flows)

    write_case(grid, tmp_path / "copy.m", 0)
    with (tmp_path / "copy.m").open("a") as file:
        file.write("mpc.gencost = repmat([2 0 0 2 10 0], size(mpc.gen, 1), 1);")
    copy = read_grid(tmp_path / "copy.m")
    assert solve_dispatch(copy, -np.inf, np.inf).flows == pytest.approx(flows)


def test_an_island_with_its_own_slack_needs_no_note(read):
    grid = read(**island(3, 70, generator=[machine(1, 0), machine(4, 0)]))
    assert grid.generators.output == pytest.approx([130, 30])
    assert grid.notes == ()


@pytest.mark.parametrize("kind", [1, 4])
def test_a_link_to_nowhere_does_not_run(read, kind):
    grid = read(**island(kind, mw=0))
    assert grid.flows == pytest.approx([30, 30, 60, 0])
    (note,) = grid.notes
    assert "40 MW, is left out" in note


# Substations


def yard(bus, switches, terminals, nodes=(1, 1)):
    """`switches` are (node, node, status), and `nodes` holds the status of each."""
    return [
        "1,'YARD',0.0,0.0,0.1",
        *(f"{node},'N',{bus},{status},1.0,0.0" for node, status in enumerate(nodes, 1)),
        "0",
        *(f"{one},{other},'1','S',2,{status},1,0.0001" for one, other, status in switches),
        "0",
        *(f"{bus},{terminal}" for terminal in terminals),
        "0",
    ]


THROUGH = ["1,'B',1,'1 '", "2,'B',3,'1'"]
AT_THE_LOAD = ["1,'B',1,'1'", "2,'B',2,'1'", "2,'L','1'"]


@pytest.mark.parametrize("revision", [34, 35])
@pytest.mark.parametrize(
    ("substation", "flows", "note"),
    [
        (yard(2, [(1, 2, 1)], THROUGH), [30, 30, 60], None),
        (yard(2, [(1, 2, 2)], THROUGH), [30, 30, 60], None),
        (yard(2, [(1, 2, 0), (1, 3, 1), (3, 2, 1)], THROUGH, (1, 1, 1)), [30, 30, 60], None),
        (yard(2, [(1, 2, 0)], THROUGH), [0, 0, 90], "disconnect branch 2-3 at bus 2"),
        (yard(2, [(1, 3, 1), (3, 2, 1)], THROUGH, (1, 1, 0)), [0, 0, 90], "branch 2-3"),
        (yard(3, [(1, 2, 0)], AT_THE_LOAD), [90, 90, 0], "branch 1-3 at bus 3"),
        (yard(3, [], ["1,'B',1,'1'", "1,'B',2,'1'", "2,'L','1'"]), [0, 0, 0], "load .* 90 MW"),
        (yard(1, [], ["1,'B',2,'1'", "2,'B',3,'1'", "2,'M','1'"]), [0, 0, 90], "branch 1-2"),
    ],
)
def test_substation_switches(read, revision, substation, flows, note):
    grid = read(revision, substation=substation)
    assert grid.flows == pytest.approx(flows)
    assert grid.buses.tolist() == [1, 2, 3]
    assert len(grid.notes) == (note is not None)
    if note:
        with pytest.warns(UserWarning, match=note):
            read(revision, substation=substation)


def test_a_split_busbar_matches_pypowsybl(read, tmp_path):
    terminals = ["1,'B',1,'1'", "1,'B',3,'1'", "2,'B',1,'2'", "2,'B',3,'2'", "2,'L','1'"]
    grid = read(
        35,
        load=[load(3, 90), load(2, 25)],
        branch=[*LINES, line(1, 2, 0.3, circuit=2), line(3, 2, 0.07, circuit=2)],
        substation=yard(2, [(1, 2, 0)], terminals),
    )
    expected = powsybl_network(tmp_path / "case.raw").get_lines().p1
    assert grid.flows == pytest.approx(expected, abs=1e-6)
    assert grid.to_bus.tolist() == [11, 3, 3, 2, 2]
    assert "node 1 of bus 2 as bus 11" in grid.notes[0]


@pytest.mark.parametrize("seed", range(10))
def test_random_substations_match_pypowsybl(read, tmp_path, seed):
    """Each bay of bus 2 has a breaker to each of two busbars, and each switch may be open."""
    random = np.random.default_rng(seed)
    bays = ["'B',1,'1'", "'B',3,'1'", "'B',1,'2'", "'B',3,'2'", "'L','1'", "'M','1'"]
    switches = [(1, 2, int(random.random() < 0.3))]
    for node in range(3, 3 + len(bays)):
        switches += [(busbar, node, int(random.random() < 0.45)) for busbar in (1, 2)]
    terminals = [f"{node},{bay}" for node, bay in enumerate(bays, 3)]
    grid = read(
        35,
        bus=[BUSES[0], "2,'B',230.0,2", BUSES[2]],
        load=[load(3, 90), load(2, 25)],
        generator=[machine(1, 90), machine(2, 40)],
        branch=[*LINES, line(1, 2, 0.3, circuit=2), line(3, 2, 0.07, circuit=2)],
        substation=yard(2, switches, terminals, [1] * (2 + len(bays))),
    )
    expected = powsybl_network(tmp_path / "case.raw").get_lines().p1
    assert grid.flows == pytest.approx(np.nan_to_num(expected), abs=1e-6)


def test_switches_cut_off_transformers_links_and_islands(read):
    two = ["2,3,0,'T'", "0,0.1", "1", "1"]
    terminals = ["1,'B',1,'1'", "1,'B',3,'1'", "2,'2',3,'T'"]
    grid = read(35, transformer=two, substation=yard(2, [], terminals))
    assert grid.flows == pytest.approx([30, 30, 60, 0])

    three = ["1,2,3,'T'", "0,0.1,100,0,0.1,100,0,0.1,100", "1", "1", "1"]
    terminals = ["1,'B',1,'1'", "1,'B',3,'1'", "2,'3',3,1,'T'"]
    grid = read(35, transformer=three, substation=yard(2, [], terminals))
    assert grid.flows == pytest.approx([18, 18, 36, 36, 0, -36])

    link = two_terminal("1,0,60,500", 3, 2)
    terminals = ["1,'B',1,'1'", "1,'B',3,'1'", "2,'D','LINK   '"]
    grid = read(35, two_terminal=link, substation=yard(2, [(1, 2, 0)], terminals))
    assert grid.flows == pytest.approx([30, 30, 60])
    assert "'LINK' at bus 2, 60 MW" in grid.notes[0]

    terminals = ["1,'B',1,'1'", "1,'B',2,'1'", "1,'L','1'", "2,'B',4,'1'"]
    grid = read(
        35,
        bus=[*BUSES, "4,'D',230,1"],
        load=[load(3, 90), load(4, 7)],
        branch=[*LINES, line(3, 4)],
        substation=yard(3, [(1, 2, 0)], terminals),
    )
    assert grid.flows == pytest.approx([30, 30, 60, 0])
    assert "no slack supplies bus 4, so 7 MW of load" in grid.notes[1]


def test_a_closed_switch_between_two_buses_is_a_tie(read):
    substation = ["1,'YARD'", "1,'N',2", "2,'N',3", "0", "1,2,'1','S',2,1", "0", "0"]
    assert read(35, substation=substation).flows == pytest.approx([45, 0, 45, 45])


# What is left out


@pytest.mark.parametrize(
    ("sections", "note"),
    [
        ({"generator": [machine(1, 90), machine(2, 35)]}, "machines of 35 MW .* type 1: bus 2"),
        ({"vsc": vsc("2,1,1,300", "3,1,1,300")}, "'LINK' is left out"),
        ({"multi_terminal": ["'M',1,0,0,1,9", "2,2,,,,,,,,,,,35"]}, "'M', with .* 35 MW, is left"),
        ({"two_terminal": two_terminal("1,5,60,5", 1, 1)}, "'LINK' loses 45 MW of 60 MW"),
        ({"bus": ["1,'A',230,2", "2,'B',230,3", BUSES[2]]}, "swing bus .* bus 1 takes up"),
        ({"facts": ["'F',2,3,1,35.0"]}, "FACTS .* from bus 2 to bus 3 .*35 MW"),
        ({"induction": ["2,'1',1,1,2,1,1,1,1,1,40,0,1,35.0"]}, "induction machines of 35 MW"),
        ({"gne": ["'G','MODEL',1,2,2,1,0", "1,1,2", "0,1.5", "0"]}, "GNE .* 'G'"),
        (
            {
                "branch": LINES[:2],
                "transformer": ["1,3,0,'1'", "0,0.1", "1,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,1", "1"],
                "correction": ["1,0.9,1.1,1.1,0.9"],
            },
            r"correction tables .* branch 1-3 \(row 3\) with 60 MW",
        ),
    ],
)
def test_what_is_left_out_is_noted_with_its_power(read, sections, note):
    with pytest.warns(UserWarning, match=note):
        grid = read(**sections)
    assert grid.flows == pytest.approx([30, 30, 60])
    assert len(grid.notes) == 1


@pytest.mark.parametrize(
    ("section", "ending", "notes"), [("area", "", 1), ("area", "Q", 0), ("zone", "", 0)]
)
def test_a_file_that_may_have_lost_its_links_is_noted(read_source, section, ending, notes):
    grid = read_source(raw().split(f"0 / end of {section}")[0] + ending, "case.raw")
    assert grid.flows == pytest.approx([30, 30, 60])
    assert ["cut short" in note for note in grid.notes] == [True] * notes


def test_idle_equipment_needs_no_note_and_hides_no_later_section(read):
    grid = read(
        35,
        generator=[machine(1, 90), machine(2, 0)],
        correction=["1,-30,1,0,-25,1,0,-20,1,0,-15,1,0,-10,1,0,-5,1,0", "0,1,0,5,1,0,0,0,0"],
        multi_terminal=multi_terminal(0, 100, -30, 0),
        facts=["'STATCOM',2,0,1", "'OFF',2,3,0,35.0"],
        gne=["'G','MODEL',1,2,2,1,0", "0,1,2", "0,1.5", "0"],
        induction=["2,'1',0,1,2,1,1,1,1,1,40,0,1,35.0"],
        substation=yard(2, [(1, 2, 0)], THROUGH),
    )
    assert grid.notes == ("case: open substation switches disconnect branch 2-3 at bus 2.",)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"transformer": ["1,3,0,'1',4", "0,0.1", "1", "1"]}, "line 19: CW and CZ"),
        ({"transformer": ["1,3,0,'1',1,3", "9e9,0.1", "1", "1"]}, "line 19: the load loss"),
        ({"two_terminal": two_terminal("1,0,60,500", 3, 9)}, "line 23: bus 9"),
        ({"two_terminal": two_terminal("1,9,-60,5,0,9")}, "line 21: .* cannot carry 60 MW at 5 kV"),
        ({"two_terminal": two_terminal("3,0,60,500")}, "line 21: .*MDC"),
        ({"vsc": vsc("2,1,1,300", "3,7,1,300")}, "line 22: the TYPE"),
        ({"multi_terminal": multi_terminal(1, 0, -9000, 10)}, "line 24: .* cannot carry"),
        ({"substation": yard(2, [(1, 7, 0)], THROUGH)}, "line 37: .* no node 7"),
        ({"substation": yard(9, [], [])}, "line 34: bus 9"),
        (island(two_terminal=two_terminal("1,0,40,500", 4, 3)), "bus 5 is in an island"),
    ],
)
def test_faulty_equipment_is_located(read, sections, message):
    with pytest.raises(InputError, match=message):
        read(35, **sections)
