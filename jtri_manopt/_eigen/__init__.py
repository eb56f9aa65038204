"""The parts of `joint_eig`. Import its names from `jtri_manopt`."""
