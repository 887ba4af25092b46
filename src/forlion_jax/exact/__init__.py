"""From weights to whole runs on a grid."""
