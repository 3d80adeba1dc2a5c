/* A hypervisor with TDX names of its own, which must meet none of the library's at link time. */
#include <stdio.h>

#define TDX_SUCCESS      0
#define TDH_MEM_PAGE_AUG 6

#include <tdxsim/vmm.h>

uint64_t tdh_mem_page_aug(struct tdxsim *sim, uint64_t tdr, uint64_t gpa, uint64_t page);

uint64_t tdh_mem_page_aug(struct tdxsim *sim, uint64_t tdr, uint64_t gpa, uint64_t page)
{
    struct tdxsim_regs regs = {.rax = TDH_MEM_PAGE_AUG, .rcx = gpa, .rdx = tdr, .r8 = page};

    return tdxsim_seamcall(sim, 0, &regs) == TDXSIM_OK ? regs.rax : UINT64_MAX;
}

int main(void)
{
    struct tdxsim *sim = NULL;
    struct tdxsim_vmm *vmm = NULL;
    struct tdxsim_td *td;
    uint64_t page;
    bool failed = tdxsim_create(&TDXSIM_CONFIG(.flags = TDXSIM_BUILTIN_CORE), &sim, NULL) ||
                  tdxsim_vmm_create(sim, &vmm) || tdxsim_td_create(vmm, NULL, &td) ||
                  tdxsim_td_finalize(td) || tdxsim_td_add_tables(td, 0, 0) ||
                  tdxsim_td_alloc(td, TDXSIM_PAGE_SIZE, &page) ||
                  tdh_mem_page_aug(sim, tdxsim_td_tdr(td), 0, page) != TDX_SUCCESS ||
                  tdxsim_td_destroy(td);

    if (failed)
        fprintf(stderr, "host: %s%s\n", tdxsim_last_error(sim), tdxsim_why(sim));
    tdxsim_vmm_destroy(vmm);
    tdxsim_destroy(sim);
    return failed;
}
