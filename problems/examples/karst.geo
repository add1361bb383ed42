// A fissure that runs from a sinkhole to a spring, with a blind branch, in a block of limestone 40 m by 20 m.
SetFactory("OpenCASCADE");
w = 0.1;  // the fissure's width
Rectangle(1) = {0, 0, 0, 40, 20};
Rectangle(2) = {0, 8, 0, 20 + w/2, w};
Rectangle(3) = {20, 8, 0, 24, w};
Rotate {{0, 0, 1}, {20, 8 + w/2, 0}, 0.2} { Surface{3}; }
Rectangle(4) = {12, 8, 0, 10, w};
Rotate {{0, 0, 1}, {12, 8 + w/2, 0}, 0.9} { Surface{4}; }
BooleanUnion(5) = { Surface{2}; Delete; }{ Surface{3, 4}; Delete; };
BooleanIntersection(6) = { Surface{5}; Delete; }{ Surface{1}; };
rock() = BooleanDifference{ Surface{1}; Delete; }{ Surface{6}; };
Coherence;

Physical Surface("conduit") = {6};
Physical Surface("rock") = {rock()};
Physical Curve("sinkhole") = Curve In BoundingBox{-0.01, 7.9, -1, 0.01, 8.2, 1};
Physical Curve("spring") = Curve In BoundingBox{39.99, 11.8, -1, 40.01, 12.4, 1};

Field[1] = Distance;
Field[1].CurvesList = {Abs(Boundary{ Surface{6}; })};
Field[1].Sampling = 400;
Field[2] = MathEval;
Field[2].F = "0.09 + 0.5*F1";
Background Field = 2;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMax = 2;
