/*
 * A module that knows nothing of TDX. Its leaves are single steps, out of which the tests build
 * what a real module does. It has what the image core looks for in one: SEAMRET, exception stubs,
 * a page with an IDT and a GDT, and a comparison of the handoff version.
 */
#include "toy_leaves.h"

#define VECTORS           32
#define WITH_ERROR_CODE   0x227D00
#define SYSINFO_MODULE_HV 0x868

.macro function name
    .type \name, @function
\name:
.endm

.macro leaf number, name
    .pushsection .data
    .org leaves + (\number - TOY_FIRST_LEAF) * 8
    .quad \name
    .popsection
    function \name
    endbr64
.endm

    .data
    .balign 4096
descriptors:
    .rept VECTORS
    .short 0, 8, 0x8E00, 0
    .quad 0
    .endr
    .org descriptors + 2048
    .quad 0, 0x00AF9B000000FFFF
relocated_entry:
    .quad .Lentry
leaves:

    .text
    .globl entry
    function entry
.Lentry:
    mov %rsp, %r15
    xor %ebp, %ebp
    lea leaves(%rip), %r14
    call *-TOY_FIRST_LEAF * 8(%r14, %rax, 8)
    xor %eax, %eax
    function leave_module
    .byte 0x66, 0x0F, 0x01, 0xCD /* SEAMRET */
    ud2

    leaf TOY_WHERE, where
    mov %r15, %rcx
    rdfsbase %rdx
    rdgsbase %r8
    lea .Lentry(%rip), %r9
    mov relocated_entry(%rip), %r10
    ret

    leaf TOY_LOAD, load
    mov (%rcx), %rdx
    ret

    leaf TOY_STORE, store
    mov %rdx, (%rcx)
    ret

    leaf TOY_FILL, fill
    .rept 8
    push %rdx
    .endr
    movdir64b (%rsp), %rcx
    add $64, %rsp
    ret

    leaf TOY_FORGET, forget
    invlpg (%rcx)
    ret

    leaf TOY_JUMP, jump
    jmp *%rcx

    leaf TOY_COUNT, count
1:  lock incq (%rcx)
    dec %rdx
    jnz 1b
    ret

    leaf TOY_DIVIDE, divide
    xchg %rdx, %rcx
    mov %rdx, %rax
    xor %edx, %edx
    div %rcx
    mov %rax, %rcx
    ret

    leaf TOY_RDMSR, read_msr
    rdmsr
    mov %eax, %edx
    ret

    leaf TOY_ANSWER, answer
    mov $TOY_CONSTANT, %ecx
1:  lea 1b - 4(%rip), %rdx
    ret

    leaf TOY_PCONFIG, program_key
    mov %rcx, %rbx
    xor %eax, %eax
    pconfig
    mov %rax, %rcx
    ret

    leaf TOY_TRAP, trap
    int3
    ret

    leaf TOY_ABORT, abort
    xbegin 1f
    xabort $0x5A
    ud2
1:  mov %rax, %rcx
    ret

    leaf TOY_SINE, sine
    push %rbp
    mov %rsp, %rbp
    fsin
    pop %rbp
    ret

    leaf TOY_SPIN, spin
1:  jmp 1b

    leaf TOY_HALT, halt
    hlt

    leaf TOY_CRASH, crash
    xor %esp, %esp
    ud2

    function check_handoff_version
    movzwl SYSINFO_MODULE_HV(%rax), %ecx
    cmp $TOY_HANDOFF_VERSION, %ecx
    ret

    .balign 16
    function stubs
    .set .Lvector, 0
    .rept VECTORS
    endbr64
    movq $.Lvector, %rdi
    jmp handler
    .balign 16
    .set .Lvector, .Lvector + 1
    .endr

/* Goes back by IRETQ, but from #GP by a far return, as Intel's handler does. */
    function handler
    xor %ecx, %ecx
    mov $WITH_ERROR_CODE, %eax
    bt %edi, %eax
    jnc 1f
    pop %rcx
1:  mov %cr2, %rdx
    mov (%rsp), %r8
    lea leave_module(%rip), %rax
    mov %rax, (%rsp)
    lea TOY_CAUGHT(%rdi), %rax
    cmp $13, %edi
    je 2f
    iretq
2:  lretq

    .section .note.GNU-stack, "", @progbits
