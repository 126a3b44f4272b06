// A one-bit full adder on a superposition of inputs: sum = a ^ b ^ c, carry = majority(a, b, c).
OPENQASM 2.0;
include "qelib1.inc";
qreg q[4];
creg out[2];
h q[0];
h q[1];
h q[2];
ccx q[0], q[1], q[3];
cx q[0], q[1];
ccx q[1], q[2], q[3];
cx q[1], q[2];
cx q[0], q[1];
measure q[2] -> out[0];
measure q[3] -> out[1];
