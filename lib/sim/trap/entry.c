/* From the middle of any function into C, and back with nothing else changed. */
#include "sim/trap/trap.h"

#if TRAP_SUPPORTED

_Static_assert(sizeof(struct trap_frame) == 144, "the offsets below");

/*
 * The frame goes below the 128-byte red zone, and the XSAVE area below the frame. Components 0xE7
 * are those that compiled code may change: x87, SSE, AVX and AVX-512, in 2,688 bytes at most.
 */
__asm__(".pushsection .text\n"
        ".globl trap_entry\n"
        ".hidden trap_entry\n"
        ".type trap_entry, @function\n"
        "trap_entry:\n"
        "    .cfi_startproc\n"
        "    .cfi_signal_frame\n"
        "    .cfi_undefined %rip\n"
        "    lea -136(%rsp), %rsp\n"
        "    pushfq\n"
        "    .irp reg, r15,r14,r13,r12,r11,r10,r9,r8,rdi,rsi,rbp,rax,rbx,rdx,rcx,rax\n"
        "    push %\\reg\n"
        "    .endr\n"
        "    mov %rsp, %rbx\n"
        "    lea 272(%rbx), %rax\n"
        "    mov %rax, 32(%rbx)\n"
        "    sub $2816, %rsp\n"
        "    and $-64, %rsp\n"
        "    cld\n"
        "    lea 512(%rsp), %rdi\n"
        "    mov $8, %ecx\n"
        "    xor %eax, %eax\n"
        "    rep stosq\n"
        "    mov $0xe7, %eax\n"
        "    xor %edx, %edx\n"
        "    xsave64 (%rsp)\n"
        "    mov %rbx, %rdi\n"
        "    mov %rsp, %rsi\n"
        "    .cfi_def_cfa %rbx, 272\n"
        "    .cfi_offset %rip, -136\n"
        "    .cfi_offset %rbx, -248\n"
        "    call trap_dispatch\n"
        "    mov $0xe7, %eax\n"
        "    xor %edx, %edx\n"
        "    xrstor64 (%rsp)\n"
        "    mov %rbx, %rsp\n"
        "    .cfi_def_cfa %rsp, 272\n"
        "    .cfi_undefined %rip\n"
        "    .irp reg, rax,rcx,rdx,rbx,rbp,rbp,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15\n"
        "    pop %\\reg\n"
        "    .endr\n"
        "    popfq\n"
        "    ret $128\n"
        "    .cfi_endproc\n"
        ".size trap_entry, . - trap_entry\n"
        ".popsection\n");

#endif
