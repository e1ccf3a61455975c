"""Run in this folder, writes its files with Gmsh, which the tests themselves do not need.

Each has a few cells of the unit square or cube, bent by x ↦ x (1 + y) and so of measure 1.5.
"""

import gmsh


def write(name, dim, degree=1, tensor=False, complete=True, partitions=0, **options):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo = gmsh.model.geo
    extruded = [(0, geo.addPoint(0, 0, 0))]
    for axis in range(dim):
        direction = [float(axis == k) for k in range(3)]
        layers = [2 if partitions else 1]
        extruded = geo.extrude(extruded, *direction, layers, recombine=tensor)[1:2]
    geo.synchronize()
    gmsh.model.addPhysicalGroup(dim, [extruded[0][1]], 1, "All")
    left = gmsh.model.getEntitiesInBoundingBox(-0.1, -0.1, -0.1, 0.1, 1.1, 1.1, dim - 1)
    gmsh.model.addPhysicalGroup(dim - 1, [left[0][1]], 2, "Left")
    gmsh.model.mesh.generate(dim)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", not complete)
    gmsh.model.mesh.setOrder(degree)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    for tag, (x, y, z) in zip(tags, coordinates.reshape(-1, 3), strict=True):
        parameters = gmsh.model.mesh.getNode(tag)[1]
        gmsh.model.mesh.setNode(tag, [round(c, 12) for c in (x * (1 + y), y, z)], parameters)
    if partitions:
        gmsh.model.mesh.partition(partitions)
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.write(name)
    gmsh.finalize()


write("triangle21.msh", 2, 5)
write("triangle9.msh", 2, 3, complete=False, MshFileVersion=2.2)
write("triangle6_v40.msh", 2, 2, MshFileVersion=4.0, SaveParametric=1)
write("triangle_partitioned.msh", 2, partitions=2)
write("quadrilateral8.msh", 2, 2, tensor=True, complete=False, SaveParametric=1)
write("quadrilateral25.msh", 2, 4, tensor=True, MshFileVersion=2.2, Binary=1)
write("quadrilateral9.mesh", 2, 2, tensor=True)
write("tetrahedron35.msh", 3, 4, Binary=1)
write("tetrahedron10.inp", 3, 2)
write("hexahedron20.msh", 3, 2, tensor=True, complete=False)
write("hexahedron64.msh", 3, 3, tensor=True)
write("hexahedron27.inp", 3, 2, tensor=True)
