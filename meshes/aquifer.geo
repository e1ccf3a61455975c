// An aquifer between a river and hills, with a building site around a pit, in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1600, 1200};
Rectangle(2) = {620, 520, 0, 220, 160};
Rectangle(3) = {680, 565, 0, 100, 70};
BooleanFragments{ Surface{1:3}; Delete; }{}

e = 1e-3;
pit[] = Surface In BoundingBox{680 - e, 565 - e, -e, 780 + e, 635 + e, e};
site[] = Surface In BoundingBox{620 - e, 520 - e, -e, 840 + e, 680 + e, e};
field[] = Surface{:};
field[] -= site[];
site[] -= pit[];
Physical Surface("Pit", 1) = pit[];
Physical Surface("Site", 2) = site[];
Physical Surface("Field", 3) = field[];
Physical Curve("River", 4) = Curve In BoundingBox{-e, -e, -e, e, 1200 + e, e};
Physical Curve("Hills", 5) = Curve In BoundingBox{1600 - e, -e, -e, 1600 + e, 1200 + e, e};

MeshSize{ PointsOf{ Surface{:}; } } = 120;
MeshSize{ PointsOf{ Surface{site[]}; } } = 10;
MeshSize{ PointsOf{ Surface{pit[]}; } } = 6;
