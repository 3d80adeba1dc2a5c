/*
 * The leaves of toy_module.S. Each takes RCX and RDX, and clears RAX. If it takes an exception, the
 * module's handler returns TOY_CAUGHT with the vector in RAX, the error code in RCX, CR2 in RDX and
 * the faulting RIP in R8.
 */
#ifndef IMAGE_TOY_LEAVES_H
#define IMAGE_TOY_LEAVES_H

/* Out of the way of TDX's leaves, which the platform may follow. */
#define TOY_FIRST_LEAF 0x1000
#define TOY_CAUGHT     0x100

#define TOY_WHERE   0x1000 /* RCX, RDX, R8, R9: RSP, FS, GS, entry; R10: a relocated entry. */
#define TOY_LOAD    0x1001 /* RDX = [RCX] */
#define TOY_STORE   0x1002 /* [RCX] = RDX */
#define TOY_FILL    0x1003 /* MOVDIR64B of eight times RDX to RCX. */
#define TOY_FORGET  0x1004 /* INVLPG [RCX] */
#define TOY_JUMP    0x1005 /* To RCX. */
#define TOY_COUNT   0x1006 /* Adds 1 to [RCX], RDX times, with LOCK. */
#define TOY_DIVIDE  0x1007 /* RCX /= RDX */
#define TOY_RDMSR   0x1008 /* RDX = the low half of MSR RCX. */
#define TOY_ANSWER  0x1009 /* RCX = TOY_CONSTANT; RDX = the address of that immediate. */
#define TOY_PCONFIG 0x100A /* On the structure at RCX; the status is in RCX. */
#define TOY_TRAP    0x100B /* INT3 */
#define TOY_ABORT   0x100C /* RCX = the status of a transaction that does XABORT 0x5A. */
#define TOY_SINE    0x100D /* An instruction that the interpreter does not have. */
#define TOY_SPIN    0x100E
#define TOY_HALT    0x100F
#define TOY_CRASH   0x1010 /* UD2 without a stack. */

#define TOY_CONSTANT        0x12345678
#define TOY_HANDOFF_VERSION 7

#endif
