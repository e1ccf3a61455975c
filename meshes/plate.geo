// A plate of two metals with four round holes, in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.1, 0.1};
Rectangle(2) = {0.1, 0, 0, 0.1, 0.1};
Disk(3) = {0.05, 0.028, 0, 0.01};
Disk(4) = {0.05, 0.072, 0, 0.01};
Disk(5) = {0.15, 0.028, 0, 0.01};
Disk(6) = {0.15, 0.072, 0, 0.01};
BooleanDifference{ Surface{1, 2}; Delete; }{ Surface{3:6}; Delete; }
Coherence;

e = 1e-5;
Physical Surface("Aluminium", 1) = Surface In BoundingBox{-e, -e, -e, 0.1 + e, 0.1 + e, e};
Physical Surface("Steel", 2) = Surface In BoundingBox{0.1 - e, -e, -e, 0.2 + e, 0.1 + e, e};
Physical Curve("Left", 3) = Curve In BoundingBox{-e, -e, -e, e, 0.1 + e, e};
Physical Curve("Right", 4) = Curve In BoundingBox{0.2 - e, -e, -e, 0.2 + e, 0.1 + e, e};
Physical Curve("Top", 5) = Curve In BoundingBox{-e, 0.1 - e, -e, 0.2 + e, 0.1 + e, e};
Physical Curve("Bottom", 6) = Curve In BoundingBox{-e, -e, -e, 0.2 + e, e, e};
Physical Curve("Holes", 7) = Curve In BoundingBox{0.01, 0.01, -e, 0.19, 0.09, e};

Mesh.MeshSizeMax = 0.0034;
