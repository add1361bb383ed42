// A round tube through a block, with curved second-order cells.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 0.5, 0.5};
Cylinder(2) = {0, 0.25, 0.25, 1, 0, 0, 0.05};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; };
Coherence;
Physical Volume("conduit") = {2};
Physical Volume("rock") = {3};
Physical Surface("inlet") = Surface In BoundingBox{-0.01, 0.19, 0.19, 0.01, 0.31, 0.31};
Physical Surface("outlet") = Surface In BoundingBox{0.99, 0.19, 0.19, 1.01, 0.31, 0.31};
MeshSize{ PointsOf{ Volume{3}; } } = 0.12;
MeshSize{ PointsOf{ Volume{2}; } } = 0.03;
Mesh.ElementOrder = 2;
