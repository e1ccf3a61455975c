// A slice through a head: scalp, skull and brain, with a spot to stimulate, in metres.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 0.092};
Disk(2) = {0, 0, 0, 0.086};
Disk(3) = {0, 0, 0, 0.080};
Disk(4) = {0.035, 0.040, 0, 0.010};
BooleanFragments{ Surface{1:4}; Delete; }{}

Physical Surface("Scalp", 1) = {5};
Physical Surface("Skull", 2) = {6};
Physical Surface("Brain", 3) = {7};
Physical Surface("Spot", 4) = {4};
Physical Curve("Skin", 5) = CombinedBoundary{ Surface{:}; };

Mesh.MeshSizeMax = 0.004;
