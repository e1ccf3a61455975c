// A silicon die of 16 × 12 mm with two hot blocks, in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.016, 0.012};
Rectangle(2) = {0.002, 0.002, 0, 0.004, 0.003};
Rectangle(3) = {0.009, 0.005, 0, 0.005, 0.005};
BooleanFragments{ Surface{1:3}; Delete; }{}

Physical Surface("CPU", 1) = {2};
Physical Surface("GPU", 2) = {3};
Physical Surface("Rest", 3) = {4};

Mesh.MeshSizeMax = 0.00033;
