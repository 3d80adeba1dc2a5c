#include "mig/machine.h"

#include <string.h>
#include <tdxsim/abi/sys.h>

#define MEGA (UINT64_C(1) << 20)

/* One TDMR of 1 GiB. The PAMT and the configuration lie in its reserved start. */
#define CONFIG_PAGE (16 * MEGA)
#define PAMT_BASE   (32 * MEGA)
#define PAMT_POOL   (64 * MEGA)
#define PAGE_POOL   (128 * MEGA)

#define VERSION_1       (UINT64_C(1) << 16)
#define EXIT_INTERRUPT  1
#define EXIT_EPT        48
#define TIMER_INTR_INFO (0x80000000U | TDXSIM_TIMER_VECTOR)

struct tdxsim_regs host_must(const struct host *host, struct tdxsim_regs *regs, const char *file,
                             int line)
{
    check_status(host->sim, completed_call(host->sim, 0, false, regs, file, line).rax,
                 TDXSIM_TDX_SUCCESS, file, line);
    return *regs;
}

/* Makes a call on every LP. Only the first in each package need succeed. */
static void call_everywhere(const struct host *host, uint64_t leaf, uint64_t rcx)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};

    assert_ok(host->sim, tdxsim_platform_info(host->sim, &info));
    for (unsigned lp = 0; lp < info.lp_count; lp++)
        SEAMCALL(host->sim, lp, .rax = leaf, .rcx = rcx);
}

static void configure(struct host *host)
{
    const uint64_t pointer = CONFIG_PAGE + PAGE;
    const struct tdxsim_tdmr_info tdmr = {
        .size = 1024 * MEGA,
        .pamt_1g_base = PAMT_BASE,
        .pamt_1g_size = PAGE,
        .pamt_2m_base = PAMT_BASE + MEGA,
        .pamt_2m_size = 2 * PAGE,
        .pamt_4k_base = PAMT_BASE + 2 * MEGA,
        .pamt_4k_size = host->dynamic_pamt ? 8 * PAGE : 4 * MEGA,
        .reserved = {{0, PAMT_POOL}},
    };

    assert_ok(host->sim, tdxsim_write(host->sim, 0, CONFIG_PAGE, &pointer, sizeof(pointer)));
    assert_ok(host->sim, tdxsim_write(host->sim, 0, pointer, &tdmr, sizeof(tdmr)));
    MUST(host, .rax = TDXSIM_TDH_SYS_CONFIG, .rcx = CONFIG_PAGE, .rdx = 1,
         .r8 = host->next_keyid++ | (host->dynamic_pamt ? TDXSIM_SYS_CONFIG_DYNAMIC_PAMT : 0));
    call_everywhere(host, TDXSIM_TDH_SYS_KEY_CONFIG, 0);
    while (MUST(host, .rax = TDXSIM_TDH_SYS_TDMR_INIT).rdx < tdmr.size)
        continue;
}

void host_boot(struct host *host, uint64_t seed, unsigned options)
{
    struct tdxsim_platform_info info = {.size = sizeof(info)};
    struct tdxsim_config config = TDXSIM_CONFIG(.seed = seed);
    struct tdxsim_error error;

    *host = (struct host){.dynamic_pamt = options & DYNAMIC_PAMT,
                          .page_release = options & PAGE_RELEASE,
                          .next_page = PAGE_POOL,
                          .next_pamt_page = PAMT_POOL};
    if (host->page_release) {
        config.extensions = TDXSIM_EXT_PAGE_RELEASE;
        config.flags = TDXSIM_BUILTIN_CORE;
    }
    if (tdxsim_create(&config, &host->sim, &error) != TDXSIM_OK)
        fail_msg("%s", error.message);
    assert_ok(host->sim, tdxsim_platform_info(host->sim, &info));
    host->next_keyid = info.first_private_keyid;
    MUST(host, .rax = TDXSIM_TDH_SYS_INIT);
    call_everywhere(host, TDXSIM_TDH_SYS_LP_INIT, 0);
    configure(host);
}

void host_add_pamt(struct host *host, uint64_t range)
{
    MUST(host, .rax = TDXSIM_TDH_PHYMEM_PAMT_ADD, .rcx = range | 1, .rdx = host->next_pamt_page,
         .r8 = host->next_pamt_page + PAGE);
    host->next_pamt_page += 2 * PAGE;
}

uint64_t host_page(struct host *host)
{
    if (host->dynamic_pamt && host->next_page % (2 * MEGA) == 0)
        host_add_pamt(host, host->next_page);
    host->next_page += PAGE;
    return host->next_page - PAGE;
}

uint64_t host_bare_range(struct host *host)
{
    const uint64_t range = (host->next_page + 2 * MEGA - 1) / (2 * MEGA) * (2 * MEGA);

    host->next_page = range + 2 * MEGA;
    return range;
}

/* ---- Building ---- */

struct raw_td raw_td_create(struct host *host, unsigned l2_vms)
{
    const struct raw_td td = {.host = host, .tdr = host_page(host), .l2_vms = l2_vms};

    MUST(host, .rax = TDXSIM_TDH_MNG_CREATE, .rcx = td.tdr, .rdx = host->next_keyid++);
    call_everywhere(host, TDXSIM_TDH_MNG_KEY_CONFIG, td.tdr);
    for (unsigned i = 0; i < 6 + l2_vms; i++)
        MUST(host, .rax = TDXSIM_TDH_MNG_ADDCX, .rcx = host_page(host), .rdx = td.tdr);
    return td;
}

uint64_t raw_td_add_vcpu(struct raw_td *td)
{
    const uint64_t tdvpr = td->tdvpr[td->vcpus++] = host_page(td->host);

    MUST(td->host, .rax = TDXSIM_TDH_VP_CREATE, .rcx = tdvpr, .rdx = td->tdr);
    for (unsigned i = 0; i < 5 + 3 * td->l2_vms; i++)
        MUST(td->host, .rax = TDXSIM_TDH_VP_ADDCX, .rcx = host_page(td->host), .rdx = tdvpr);
    return tdvpr;
}

void raw_td_add_tables(const struct raw_td *td, bool for_l2_too)
{
    for (unsigned level = 3; level > 0; level--) {
        struct tdxsim_regs regs = {.rax = TDXSIM_TDH_MEM_SEPT_ADD | VERSION_1,
                                   .rcx = (level == 1 ? GPA(0) : 0) | level,
                                   .rdx = td->tdr};

        for (unsigned vm = 0; vm < 4; vm++)
            regs.gpr[8 + vm] =
                vm <= (for_l2_too ? td->l2_vms : 0) ? host_page(td->host) : UINT64_MAX;
        host_must(td->host, &regs, __FILE__, __LINE__);
    }
}

void raw_td_build(struct raw_td *td, uint64_t attributes, unsigned vcpus, unsigned pages)
{
    struct host *host = td->host;
    const uint64_t staging = host_page(host);
    const struct tdxsim_td_params params = {
        .attributes = attributes | TDXSIM_ATTR_SEPT_VE_DISABLE,
        .xfam = TDXSIM_XFAM_X87 | TDXSIM_XFAM_SSE | TDXSIM_XFAM_AVX,
        .max_vcpus = (uint16_t)vcpus,
        .num_l2_vms = (uint8_t)td->l2_vms,
        .eptp_controls = TDXSIM_EPTP_WB | TDXSIM_EPTP_4_LEVEL,
        .config_flags = host->page_release ? TDXSIM_CONFIG_PAGE_RELEASE : 0,
        .tsc_frequency = 100,
    };

    assert_ok(host->sim, tdxsim_write(host->sim, 0, staging, &params, sizeof(params)));
    MUST(host, .rax = TDXSIM_TDH_MNG_INIT, .rcx = td->tdr, .rdx = staging);
    for (unsigned i = 0; i < vcpus; i++)
        MUST(host, .rax = TDXSIM_TDH_VP_INIT | VERSION_1, .rcx = raw_td_add_vcpu(td), .r8 = i);
    raw_td_add_tables(td, true);
    for (unsigned page = 0; page < pages; page++) {
        assert_ok(host->sim, tdxsim_fill(host->sim, 0, staging, (uint8_t)(page + 1), PAGE));
        MUST(host, .rax = TDXSIM_TDH_MEM_PAGE_ADD, .rcx = GPA(page), .rdx = td->tdr,
             .r8 = host_page(host), .r9 = staging);
    }
}

void raw_td_finalize(const struct raw_td *td)
{
    MUST(td->host, .rax = TDXSIM_TDH_MR_FINALIZE, .rcx = td->tdr);
}

void raw_td_add_pending(const struct raw_td *td, unsigned page)
{
    MUST(td->host, .rax = TDXSIM_TDH_MEM_PAGE_AUG, .rcx = GPA(page), .rdx = td->tdr,
         .r8 = host_page(td->host));
}

/* ---- Looking ---- */

uint64_t raw_td_field(const struct raw_td *td, uint64_t field)
{
    return MUST(td->host, .rax = TDXSIM_TDH_MNG_RD, .rcx = td->tdr, .rdx = field).r8;
}

uint64_t raw_td_sept_state(const struct raw_td *td, unsigned page)
{
    return MUST(td->host, .rax = TDXSIM_TDH_MEM_SEPT_RD, .rcx = GPA(page), .rdx = td->tdr).rdx >>
               8 &
           0xff;
}

bool raw_td_runs(const struct raw_td *td)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = td->tdvpr[0]};

    if (td->vcpus == 0 || tdxsim_seamcall(td->host->sim, 0, &regs) != TDXSIM_ENTERED)
        return false;
    /* An exit straight after the entry would look like single-stepping. */
    assert_ok(td->host->sim,
              tdxsim_step(td->host->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_NOP), &regs));
    guest_leave(td, 0, regs);
    return true;
}

/* ---- The guest ---- */

void guest_enter(const struct raw_td *td, unsigned vcpu, unsigned lp, struct tdxsim_regs *regs)
{
    struct tdxsim *sim = td->host->sim;

    *regs = (struct tdxsim_regs){.rax = TDXSIM_TDH_VP_ENTER, .rcx = td->tdvpr[vcpu]};
    assert_result(sim, tdxsim_seamcall(sim, lp, regs), TDXSIM_ENTERED);
    assert_ok(sim, tdxsim_step(sim, lp, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), regs));
}

void guest_leave(const struct raw_td *td, unsigned lp, struct tdxsim_regs regs)
{
    const struct tdxsim_insn interrupt =
        TDXSIM_INSN(.op = TDXSIM_OP_VMEXIT,
                    .exit = {.reason = EXIT_INTERRUPT, .intr_info = TIMER_INTR_INFO});

    assert_result(td->host->sim, tdxsim_step(td->host->sim, lp, &interrupt, &regs), TDXSIM_EXITED);
}

struct tdxsim_regs guest_call(const struct raw_td *td, struct tdxsim_regs *regs)
{
    guest_enter(td, 0, 0, REGS(0));
    assert_ok(td->host->sim, tdxsim_tdcall(td->host->sim, 0, regs));
    guest_leave(td, 0, *regs);
    return *regs;
}

struct tdxsim_regs guest_call_exits(const struct raw_td *td, struct tdxsim_regs *regs)
{
    guest_enter(td, 0, 0, REGS(0));
    assert_result(td->host->sim, tdxsim_tdcall(td->host->sim, 0, regs), TDXSIM_EXITED);
    return *regs;
}

uint64_t guest_accept(const struct raw_td *td, unsigned page)
{
    return guest_call(td, REGS(.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = GPA(page))).rax;
}

static bool guest_access(const struct raw_td *td, const struct tdxsim_insn *insn)
{
    struct tdxsim_regs regs;

    guest_enter(td, 0, 0, &regs);

    const enum tdxsim_result result = tdxsim_step(td->host->sim, 0, insn, &regs);
    if (result == TDXSIM_EXITED) {
        assert_int_equal(regs.rax, EXIT_EPT);
        return false;
    }
    assert_ok(td->host->sim, result);
    guest_leave(td, 0, regs);
    return true;
}

bool guest_fill(const struct raw_td *td, unsigned page, uint8_t byte)
{
    uint8_t data[PAGE];

    memset(data, byte, sizeof(data));
    return guest_access(
        td, &TDXSIM_INSN(.op = TDXSIM_OP_WRITE, .address = GPA(page), .from = data, .count = PAGE));
}

bool guest_read(const struct raw_td *td, unsigned page, void *data)
{
    return guest_access(
        td, &TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = GPA(page), .into = data, .count = PAGE));
}

int guest_byte(const struct raw_td *td, unsigned page)
{
    uint8_t data[PAGE];

    if (!guest_read(td, page, data) || memcmp(data, data + 1, sizeof(data) - 1) != 0)
        return -1;
    return data[0];
}
