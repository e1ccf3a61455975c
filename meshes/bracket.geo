// A base plate with an upright wall and a rib, and a chip standing on the plate, in metres.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.1, 0.06, 0.008};
Box(2) = {0, 0, 0, 0.008, 0.06, 0.05};
Box(3) = {0, 0.026, 0, 0.03, 0.008, 0.03};
BooleanUnion(4) = { Volume{1}; Delete; }{ Volume{2, 3}; Delete; };
Box(5) = {0.055, 0.02, 0.008, 0.02, 0.02, 0.008};
Coherence;

e = 1e-5;
base() = Surface In BoundingBox{-e, -e, -e, 0.1 + e, 0.06 + e, e};
skin() = Abs(CombinedBoundary{ Volume{4, 5}; });
skin() -= base();
Physical Volume("Body", 1) = {4};
Physical Volume("Chip", 2) = {5};
Physical Surface("Base", 3) = base();
Physical Surface("Skin", 4) = skin();

Mesh.MeshSizeMax = 0.0049;
