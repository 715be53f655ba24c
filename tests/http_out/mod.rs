//! URL destinations, and the mesh.
