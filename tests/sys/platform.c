#include "platform.h"

#include <stdlib.h>

int new_world(void **state)
{
    *state = calloc(1, sizeof(struct world));
    return !*state;
}

int free_world(void **state)
{
    world_destroy(*state);
    free(*state);
    return 0;
}

void power_on(struct world *w, const struct tdxsim_config *config)
{
    struct tdxsim_error error;

    if (tdxsim_create(config, &w->sim, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
}

void add_td(struct world *w, const struct tdxsim_td_config *config)
{
    if (!w->vmm)
        assert_ok(w->sim, tdxsim_vmm_create(w->sim, &w->vmm));
    assert_ok(w->sim, tdxsim_td_create(w->vmm, config, &w->td));
    assert_ok(w->sim, tdxsim_td_add(w->td, WORLD_GPA, NULL, WORLD_PAGES * SIZE_4K, false));
    assert_ok(w->sim, tdxsim_td_finalize(w->td));
    w->tdr = tdxsim_td_tdr(w->td);
    w->tdvpr = tdxsim_td_tdvpr(w->td, 0);
}

bool runs_an_image(struct world *w)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    assert_ok(w->sim, tdxsim_platform_info(w->sim, &info));
    return info.module;
}

uint64_t global_field(struct world *w, uint64_t field)
{
    struct tdxsim_regs regs = HOST(w, SYS_RD, .rdx = field);

    assert_works(w, regs);
    return regs.r8;
}

void guest_store(struct world *w, uint64_t gpa, const void *data, size_t size)
{
    struct tdxsim_insn insn =
        TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = gpa, .count = size, .from = data);

    assert_ok(w->sim, tdxsim_step(w->sim, 0, &insn, REGS(0)));
}

void guest_load(struct world *w, uint64_t gpa, void *data, size_t size)
{
    struct tdxsim_insn insn =
        TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = gpa, .count = size, .into = data);

    assert_ok(w->sim, tdxsim_step(w->sim, 0, &insn, REGS(0)));
}

struct tdxsim_tdreport guest_report(struct world *w)
{
    struct tdxsim_tdreport report;

    assert_works(w, GUEST(w, MR_REPORT, .rcx = OUT_GPA, .rdx = IN_GPA));
    guest_load(w, OUT_GPA, &report, sizeof(report));
    return report;
}

enum tdxsim_result update_to(struct world *w, const struct tdxsim_package_config *package,
                             const struct tdxsim_update_config *config)
{
    struct tdxsim_package *made = NULL;

    assert_ok(w->sim, tdxsim_package_create(w->sim, package, &made));

    enum tdxsim_result result = tdxsim_vmm_update(w->vmm, made, config);
    tdxsim_package_free(made);
    return result;
}

void stage_package(struct world *w, const struct tdxsim_package_config *config, uint32_t scenario)
{
    struct tdxsim_seamldr_params params = {.scenario = scenario, .sigstruct_pa = STAGED_SIGSTRUCT};
    struct tdxsim_package *package = NULL;

    assert_ok(w->sim, tdxsim_package_create(w->sim, config, &package));
    params.num_module_pages = package->page_count;
    for (size_t i = 0; i < package->page_count; i++)
        params.module_pages[i] = STAGED_PAGES + i * SIZE_4K;
    assert_ok(w->sim, tdxsim_write(w->sim, HOST_LP, SPARE_RAM, &params, sizeof(params)));
    assert_ok(w->sim, tdxsim_write(w->sim, HOST_LP, STAGED_SIGSTRUCT, package->sigstruct,
                                   package->sigstruct_size));
    assert_ok(w->sim, tdxsim_write(w->sim, HOST_LP, STAGED_PAGES, package->pages,
                                   package->page_count * SIZE_4K));
    tdxsim_package_free(package);
}

struct tdxsim_regs install(struct world *w)
{
    for (unsigned lp = 0; lp < LAST_LP; lp++)
        assert_works(w, SEAMCALL(w->sim, lp, .rax = TDXSIM_SEAMLDR_INSTALL, .rcx = SPARE_RAM));
    return SEAMCALL(w->sim, LAST_LP, .rax = TDXSIM_SEAMLDR_INSTALL, .rcx = SPARE_RAM);
}

void init_processors(struct world *w)
{
    assert_works(w, HOST(w, SYS_INIT, .rcx = 0));
    for (unsigned lp = 0; lp <= LAST_LP; lp++)
        assert_works(w, SEAMCALL(w->sim, lp, .rax = TDXSIM_TDH_SYS_LP_INIT));
}
