"""Small files in the formats that no library of ours can write."""

CASE = """function mpc = tiny
mpc.bus = [
  1 1 0 0;
  20 3 0 0;  % the slack
  3 2 0 0;
  4 1 0 0;
];
mpc.gen = [3 0 0 0 0 0 0 1; 4 0 0 0 0 0 0 0];
mpc.branch = [
  1 20 0 0.1 0 0 0 0 0 0 1;
  20 1 0 0.2 0 0 0 0 0 0 1;
  20 3 0 0.25 0 0 0 0 0 0 1;
  3 4 0 -0.5 0 0 0 0 0 0 1;
  1 4 0 0.1 0 0 0 0 0 0 0;
];
"""

WATER = """[JUNCTIONS]
J1 10
J2 10 ;a comment
"Old Town" 10
[Reservoirs]
R 100
[PIPES]
P1 J1 J2 1000 12 100
P2 J2 "Old Town" 500 8 130 CV
P3 J1 "Old Town" 500 8 130 0 Closed
P4 R J2 500 8 130 0 Open
[PUMPS]
M R J1 HEAD 1
[STATUS]
P4 closed
M closed
[OPTIONS]
Headloss H-W
[END]
"""

ROADS = """<NUMBER OF NODES> 3
<NUMBER OF LINKS> 3
<END OF METADATA>
~ init term capacity length ;
\t10\t2\t50\t6\t;
\t1\t2\t100\t6\t;
\t2\t1\t200\t6;
"""


def links_of(system):
    """The weight of each edge, under a key such as "a-b" with the names in the file's order."""
    network = system.network
    names = ("-".join(network.nodes[i] for i in edge) for edge in network.edges)
    return dict(zip(names, network.weights.tolist(), strict=True))
