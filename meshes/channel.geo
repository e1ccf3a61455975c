// A channel with a round island, in two reaches.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2.5, 1};
Rectangle(2) = {2.5, 0, 0, 1.5, 1};
Disk(3) = {1, 0.5, 0, 0.15};
BooleanDifference{ Surface{1}; Delete; }{ Surface{3}; Delete; }
Coherence;

e = 1e-4;
Physical Surface("Upstream", 1) = Surface In BoundingBox{-e, -e, -e, 2.5 + e, 1 + e, e};
Physical Surface("Downstream", 2) = Surface In BoundingBox{2.5 - e, -e, -e, 4 + e, 1 + e, e};
Physical Curve("Inlet", 3) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("Outlet", 4) = Curve In BoundingBox{4 - e, -e, -e, 4 + e, 1 + e, e};
lower() = Curve In BoundingBox{-e, -e, -e, 4 + e, e, e};
upper() = Curve In BoundingBox{-e, 1 - e, -e, 4 + e, 1 + e, e};
Physical Curve("Banks", 5) = {lower(), upper()};
Physical Curve("Island", 6) = Curve In BoundingBox{0.8, 0.3, -e, 1.2, 0.7, e};

Mesh.MeshSizeMax = 0.049;
