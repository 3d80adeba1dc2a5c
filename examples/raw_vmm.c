/*
 * A host VMM made of nothing but SEAMCALLs: it initialises the module, builds a TD from firmware,
 * enters it, has it take a report, and tears it down. It plays the guest by stepping.
 *
 *     raw_vmm [FIRMWARE]
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <tdxsim/abi/report.h>
#include <tdxsim/abi/sys.h>
#include <tdxsim/abi/td_params.h>
#include <tdxsim/abi/vcpu.h>
#include <tdxsim/firmware.h>
#include <tdxsim/tdxsim.h>

#define PAGE        UINT64_C(0x1000)
#define GIB         UINT64_C(0x40000000)
#define EXTEND_SIZE 256U
#define GUEST_PAGE  UINT64_C(0x40000000)

struct host {
    struct tdxsim *sim;
    struct tdxsim_platform_info platform;
    struct tdxsim_tdsysinfo module;
    uint64_t buffer;    /* A page for operands. */
    uint64_t next_page; /* Pages are handed out in order, so a TD's all follow its TDR. */
    uint64_t tdr, tdvpr;
};

static void expect(struct host *host, enum tdxsim_result result, enum tdxsim_result expected)
{
    if (result != expected) {
        fprintf(stderr, "raw_vmm: %s: %s\n", tdxsim_result_name(result),
                result < 0 ? tdxsim_last_error(host->sim) : tdxsim_why(host->sim));
        exit(1);
    }
}

static struct tdxsim_regs seamcall(struct host *host, unsigned lp, struct tdxsim_regs regs)
{
    const char *leaf = tdxsim_leaf_name(TDXSIM_SIDE_HOST, regs.rax);

    expect(host, tdxsim_seamcall(host->sim, lp, &regs), TDXSIM_OK);
    if (regs.rax & TDXSIM_STATUS_ERROR) {
        fprintf(stderr, "raw_vmm: %s: %s: %s\n", leaf, tdxsim_status_name(regs.rax),
                tdxsim_why(host->sim));
        exit(1);
    }
    return regs;
}

#define SEAMCALL(host, leaf, ...)                                                                  \
    seamcall(host, 0, (struct tdxsim_regs){.rax = TDXSIM_##leaf, __VA_ARGS__})

static void seamcall_each_package(struct host *host, struct tdxsim_regs regs)
{
    uint64_t done = 0;

    for (unsigned lp = 0; lp < host->platform.lp_count; lp++) {
        struct tdxsim_lp_info info = {.size = sizeof(info)};

        expect(host, tdxsim_lp_info(host->sim, lp, &info), TDXSIM_OK);
        if (!(done >> info.package & 1))
            seamcall(host, lp, regs);
        done |= UINT64_C(1) << info.package;
    }
}

static void store(struct host *host, uint64_t pa, const void *data, size_t size)
{
    expect(host, tdxsim_write(host->sim, 0, pa, data, size), TDXSIM_OK);
}

static uint64_t take_pages(struct host *host, uint64_t size)
{
    uint64_t first = host->next_page;

    host->next_page += (size + PAGE - 1) / PAGE * PAGE;
    return first;
}

/* One TDMR of 1 GiB, with its PAMT in a reserved area at its start. */
static void configure_tdmr(struct host *host, uint64_t base)
{
    struct tdxsim_tdmr_info tdmr = {.base = base, .size = GIB};
    uint64_t pointer = host->buffer + TDXSIM_TDMR_INFO_ALIGN;

    tdmr.pamt_4k_size = GIB / PAGE * host->module.pamt_entry_size;
    tdmr.pamt_2m_size = tdmr.pamt_4k_size / 512;
    tdmr.pamt_1g_size = PAGE;
    tdmr.pamt_4k_base = take_pages(host, tdmr.pamt_4k_size);
    tdmr.pamt_2m_base = take_pages(host, tdmr.pamt_2m_size);
    tdmr.pamt_1g_base = take_pages(host, tdmr.pamt_1g_size);
    tdmr.reserved[0].size = host->next_page - base;

    store(host, pointer, &tdmr, sizeof(tdmr));
    store(host, host->buffer, &pointer, sizeof(pointer));
    SEAMCALL(host, TDH_SYS_CONFIG, .rcx = host->buffer, .rdx = 1,
             .r8 = host->platform.first_private_keyid);
}

static void initialise_module(struct host *host)
{
    const struct tdxsim_range *cmr = &host->platform.cmrs[host->platform.cmr_count - 1];
    uint64_t base = (cmr->base + GIB - 1) / GIB * GIB;

    host->next_page = base;
    host->buffer = take_pages(host, PAGE);

    SEAMCALL(host, TDH_SYS_INIT);
    for (unsigned lp = 0; lp < host->platform.lp_count; lp++)
        seamcall(host, lp, (struct tdxsim_regs){.rax = TDXSIM_TDH_SYS_LP_INIT});
    SEAMCALL(host, TDH_SYS_INFO, .rcx = host->buffer, .rdx = sizeof(host->module),
             .r8 = host->buffer + sizeof(host->module), .r9 = TDXSIM_MAX_CMRS);
    expect(host, tdxsim_read(host->sim, 0, host->buffer, &host->module, sizeof(host->module)),
           TDXSIM_OK);

    configure_tdmr(host, base);
    seamcall_each_package(host, (struct tdxsim_regs){.rax = TDXSIM_TDH_SYS_KEY_CONFIG});
    while (SEAMCALL(host, TDH_SYS_TDMR_INIT, .rcx = base).rdx < base + GIB)
        continue;
}

static void create_td(struct host *host)
{
    const struct tdxsim_td_params params = {
        .xfam = TDXSIM_XFAM_X87 | TDXSIM_XFAM_SSE,
        .max_vcpus = 1,
        .eptp_controls = TDXSIM_EPTP_WB | TDXSIM_EPTP_4_LEVEL,
        .tsc_frequency = 2000000000 / TDXSIM_TSC_UNIT_HZ,
    };

    host->tdr = take_pages(host, PAGE);
    SEAMCALL(host, TDH_MNG_CREATE, .rcx = host->tdr, .rdx = host->platform.first_private_keyid + 1);
    seamcall_each_package(host,
                          (struct tdxsim_regs){.rax = TDXSIM_TDH_MNG_KEY_CONFIG, .rcx = host->tdr});
    for (unsigned i = 0; i < host->module.tdcs_base_size / PAGE; i++)
        SEAMCALL(host, TDH_MNG_ADDCX, .rcx = take_pages(host, PAGE), .rdx = host->tdr);
    store(host, host->buffer, &params, sizeof(params));
    SEAMCALL(host, TDH_MNG_INIT, .rcx = host->tdr, .rdx = host->buffer);

    host->tdvpr = take_pages(host, PAGE);
    SEAMCALL(host, TDH_VP_CREATE, .rcx = host->tdvpr, .rdx = host->tdr);
    for (unsigned i = 1; i < host->module.tdvps_base_size / PAGE; i++)
        SEAMCALL(host, TDH_VP_ADDCX, .rcx = take_pages(host, PAGE), .rdx = host->tdvpr);
    SEAMCALL(host, TDH_VP_INIT, .rcx = host->tdvpr);
}

/* A real host mirrors the Secure EPT. This one asks the module which entries are free. */
static void add_tables(struct host *host, uint64_t gpa)
{
    for (unsigned level = 3; level > 0; level--) {
        uint64_t entry = (gpa & ~((PAGE << 9 * level) - 1)) | level;
        uint8_t state = SEAMCALL(host, TDH_MEM_SEPT_RD, .rcx = entry, .rdx = host->tdr).rdx >> 8;

        if (state == 0)
            SEAMCALL(host, TDH_MEM_SEPT_ADD, .rcx = entry, .rdx = host->tdr,
                     .r8 = take_pages(host, PAGE));
    }
}

static void add_section(struct host *host, const struct tdxsim_section *section)
{
    for (uint64_t at = 0; at < section->memory_size; at += PAGE) {
        uint64_t left = at < section->data_size ? section->data_size - at : 0;
        uint64_t gpa = section->gpa + at;
        uint8_t page[PAGE] = {0};

        if (left)
            memcpy(page, (const uint8_t *)section->data + at, left < PAGE ? left : PAGE);
        store(host, host->buffer, page, PAGE);
        add_tables(host, gpa);
        SEAMCALL(host, TDH_MEM_PAGE_ADD, .rcx = gpa, .rdx = host->tdr, .r8 = take_pages(host, PAGE),
                 .r9 = host->buffer);
        if (!(section->attributes & TDXSIM_SECTION_MR_EXTEND))
            continue;
        for (unsigned chunk = 0; chunk < PAGE; chunk += EXTEND_SIZE)
            SEAMCALL(host, TDH_MR_EXTEND, .rcx = gpa + chunk, .rdx = host->tdr);
    }
}

static void guest_call(struct host *host, struct tdxsim_regs regs)
{
    expect(host, tdxsim_tdcall(host->sim, 0, &regs), TDXSIM_OK);
    if (regs.rax != TDXSIM_TDX_SUCCESS) {
        fprintf(stderr, "raw_vmm: the guest got %s\n", tdxsim_status_name(regs.rax));
        exit(1);
    }
}

/* Enters the VCPU and plays a guest that accepts a page, takes a report there and calls the host.
 */
static void run_guest(struct host *host, struct tdxsim_tdreport *report)
{
    struct tdxsim_regs regs = {.rax = TDXSIM_TDH_VP_ENTER, .rcx = host->tdvpr};
    struct tdxsim_insn load = TDXSIM_INSN(.op = TDXSIM_OP_READ, .address = GUEST_PAGE,
                                          .into = report, .count = sizeof(*report));

    add_tables(host, GUEST_PAGE);
    SEAMCALL(host, TDH_MEM_PAGE_AUG, .rcx = GUEST_PAGE, .rdx = host->tdr,
             .r8 = take_pages(host, PAGE));
    expect(host, tdxsim_seamcall(host->sim, 0, &regs), TDXSIM_ENTERED);

    expect(host, tdxsim_step(host->sim, 0, &TDXSIM_INSN(.op = TDXSIM_OP_LONG_MODE), &regs),
           TDXSIM_OK);
    guest_call(host, (struct tdxsim_regs){.rax = TDXSIM_TDG_MEM_PAGE_ACCEPT, .rcx = GUEST_PAGE});
    guest_call(host, (struct tdxsim_regs){.rax = TDXSIM_TDG_MR_REPORT,
                                          .rcx = GUEST_PAGE,
                                          .rdx = GUEST_PAGE + sizeof(*report)});
    expect(host, tdxsim_step(host->sim, 0, &load, &regs), TDXSIM_OK);

    regs = (struct tdxsim_regs){.rax = TDXSIM_TDG_VP_VMCALL};
    expect(host, tdxsim_tdcall(host->sim, 0, &regs), TDXSIM_EXITED);
    printf("TD exit: %s\n", tdxsim_exit_reason_name(TDXSIM_EXIT_REASON(regs.rax)));
}

/* Says whether the host's view of the MRTD is the one in the guest's report. */
static bool compare_mrtd(struct host *host, const struct tdxsim_tdreport *report)
{
    uint64_t mrtd[TDXSIM_MEASUREMENT_SIZE / sizeof(uint64_t)];

    for (unsigned i = 0; i < sizeof(mrtd) / sizeof(*mrtd); i++)
        mrtd[i] = SEAMCALL(host, TDH_MNG_RD, .rcx = host->tdr, .rdx = TDXSIM_MD_TD_MRTD + i).r8;
    printf("MRTD: ");
    for (unsigned i = 0; i < sizeof(mrtd); i++)
        printf("%02x", report->tdinfo.mrtd[i]);
    putchar('\n');
    return memcmp(mrtd, report->tdinfo.mrtd, sizeof(mrtd)) == 0;
}

static void destroy_td(struct host *host)
{
    uint64_t module_key = (uint64_t)host->platform.first_private_keyid
                          << host->platform.keyid_shift;

    SEAMCALL(host, TDH_VP_FLUSH, .rcx = host->tdvpr);
    SEAMCALL(host, TDH_MNG_VPFLUSHDONE, .rcx = host->tdr);
    seamcall_each_package(host, (struct tdxsim_regs){.rax = TDXSIM_TDH_PHYMEM_CACHE_WB});
    SEAMCALL(host, TDH_MNG_KEY_FREEID, .rcx = host->tdr);

    /* The TDR must go last. It alone is under the module's key, so it needs its own write-back. */
    for (uint64_t page = host->next_page - PAGE; page >= host->tdr; page -= PAGE)
        SEAMCALL(host, TDH_PHYMEM_PAGE_RECLAIM, .rcx = page);
    SEAMCALL(host, TDH_PHYMEM_PAGE_WBINVD, .rcx = module_key | host->tdr);
    expect(host, tdxsim_clear(host->sim, 0, host->tdr, host->next_page - host->tdr), TDXSIM_OK);
}

int main(int argc, char **argv)
{
    struct host host = {.platform.size = sizeof(host.platform)};
    const struct tdxsim_section *section;
    struct tdxsim_firmware *firmware;
    struct tdxsim_tdreport report;
    struct tdxsim_error error;

    if (tdxsim_firmware_open(argc > 1 ? argv[1] : "/usr/share/ovmf/OVMF.fd", &firmware, &error) ||
        tdxsim_create(NULL, &host.sim, &error)) {
        fprintf(stderr, "raw_vmm: %s\n", error.message);
        return 2;
    }
    expect(&host, tdxsim_platform_info(host.sim, &host.platform), TDXSIM_OK);

    initialise_module(&host);
    create_td(&host);
    for (unsigned i = 0; (section = tdxsim_firmware_section(firmware, i)); i++) {
        if (!(section->attributes & TDXSIM_SECTION_PAGE_AUG))
            add_section(&host, section);
    }
    SEAMCALL(&host, TDH_MR_FINALIZE, .rcx = host.tdr);
    run_guest(&host, &report);
    bool same = compare_mrtd(&host, &report);
    destroy_td(&host);

    tdxsim_destroy(host.sim);
    tdxsim_firmware_close(firmware);
    return same ? 0 : 1;
}
