/*
 * A host and a guest that are written for hardware: they execute the real SEAMCALL and TDCALL
 * opcodes, and the host reads the module's output through a pointer. Only main() knows better.
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include <tdxsim/abi/sys.h>
#include <tdxsim/trap.h>
#include <tdxsim/vmm.h>

#if defined(__x86_64__) && defined(__linux__)

/* ---- The code under test ---- */

static char *page_offset;

struct call {
    uint64_t rax, rcx, rdx, r8, r9;
};

static struct call seamcall(struct call call)
{
    __asm__ volatile("mov %3, %%r8; mov %4, %%r9; .byte 0x66, 0x0f, 0x01, 0xcf; mov %%r8, %3"
                     : "+a"(call.rax), "+c"(call.rcx), "+d"(call.rdx), "+m"(call.r8)
                     : "m"(call.r9)
                     : "rbx", "rsi", "rdi", "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15",
                       "cc", "memory");
    return call;
}

static uint32_t host_read_vendor(struct tdxsim_tdsysinfo *info)
{
    uint64_t pa = (char *)info - page_offset;
    struct call call = {TDXSIM_TDH_SYS_INFO, pa, sizeof(*info), pa + sizeof(*info),
                        TDXSIM_MAX_CMRS};

    return seamcall(call).rax == TDXSIM_TDX_SUCCESS ? info->vendor_id : 0;
}

/* Serves one hypercall, which doubles RDX, and returns what the guest passes in the next. */
static uint64_t host_run(uint64_t tdvpr)
{
    struct call exit = seamcall((struct call){TDXSIM_TDH_VP_ENTER, tdvpr});

    return seamcall((struct call){TDXSIM_TDH_VP_ENTER, tdvpr, 2 * exit.rdx}).rdx;
}

static uint64_t hypercall(uint64_t rdx)
{
    uint64_t rax = TDXSIM_TDG_VP_VMCALL, rcx = 1 << 2;

    __asm__ volatile(".byte 0x66, 0x0f, 0x01, 0xcc" : "+a"(rax), "+c"(rcx), "+d"(rdx)::"memory");
    return rdx;
}

static void guest_main(struct tdxsim_guest *guest, void *arg)
{
    (void)guest, (void)arg;
    hypercall(hypercall(20) + 2);
}

/* ---- The harness ---- */

static void check(struct tdxsim *sim, enum tdxsim_result result)
{
    if (result == TDXSIM_OK)
        return;
    fprintf(stderr, "%s: %s\n", tdxsim_result_name(result), tdxsim_last_error(sim));
    exit(EXIT_FAILURE);
}

int main(void)
{
    struct tdxsim *sim;
    struct tdxsim_vmm *vmm;
    struct tdxsim_td *td;
    uint64_t pa;
    void *page;

    check(NULL, tdxsim_create(NULL, &sim, NULL));
    check(sim, tdxsim_vmm_create(sim, &vmm));
    /* Without NO_RBP_MOD, TDH.VP.ENTER clears RBP, which the compiler does not expect. */
    check(sim,
          tdxsim_td_create(vmm, &TDXSIM_TD_CONFIG(.config_flags = TDXSIM_CONFIG_NO_RBP_MOD), &td));
    check(sim, tdxsim_td_finalize(td));
    check(sim,
          tdxsim_guest_attach(sim, tdxsim_td_tdvpr(td, 0), &TDXSIM_PROGRAM(.main = guest_main)));

    check(sim, tdxsim_direct_map(sim, (void **)&page_offset));
    check(sim, tdxsim_vmm_alloc(vmm, TDXSIM_PAGE_SIZE, &pa));
    check(sim, tdxsim_pin(sim, pa, TDXSIM_PAGE_SIZE, &page));
    check(sim, tdxsim_bind(sim, 0));
    check(NULL, tdxsim_trap_install(NULL, NULL));

    uint32_t vendor = host_read_vendor(page);
    uint64_t answer = host_run(tdxsim_td_tdvpr(td, 0));
    printf("The module's vendor is 0x%" PRIx32 ", and the guest says %" PRIu64 ".\n", vendor,
           answer);

    tdxsim_trap_remove();
    tdxsim_unbind();
    check(sim, tdxsim_td_destroy(td));
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);
    return vendor == 0x8086 && answer == 42 ? EXIT_SUCCESS : EXIT_FAILURE;
}

#else

int main(void)
{
    puts("The trap works only on x86-64 Linux.");
    return EXIT_SUCCESS;
}

#endif
