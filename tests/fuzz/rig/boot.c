/* Bringing the module up, and the host memory that later calls read. */
#include <tdxsim/abi/seamldr.h>
#include <tdxsim/abi/sys.h>

#include "cpu/vmx_defs.h"
#include "fuzz/rig/build.h"
#include "seam/seam.h"

#define PAMT_ENTRY_BYTES  16U
#define SHARED_EPT_LEVELS 5U
#define EPT_WRITE_BACK    (6U << 3)

static void prepare_tdmr(struct rig *rig, bool dynamic_pamt)
{
    const uint64_t pages = TDMR_BYTES / PAGE_BYTES;
    const uint64_t giant = rig->book.has_giant ? GIB : 0;
    const struct tdxsim_tdmr_info tdmr = {
        .base = TDMR_BASE,
        .size = TDMR_BYTES,
        .pamt_1g_base = PAMT_1G,
        .pamt_1g_size = PAGE_BYTES,
        .pamt_2m_base = PAMT_2M,
        .pamt_2m_size = pages / BLOCK_PAGES * PAMT_ENTRY_BYTES,
        .pamt_4k_base = PAMT_4K,
        .pamt_4k_size = dynamic_pamt ? pages / 8 : pages * PAMT_ENTRY_BYTES,
        .reserved = {{giant, ARENA - TDMR_BASE - giant},
                     {ARENA_END - TDMR_BASE, TDMR_BASE + TDMR_BYTES - ARENA_END}},
    };
    struct tdxsim_tdmr_info second = tdmr;

    /* Scenes configure the first alone. The second, below it in memory, is for inputs to mend. */
    second.base = 0;
    rig_write(rig, buffer_hpa(BUFFER_TDMR), &tdmr, sizeof(tdmr));
    rig_write(rig, buffer_hpa(BUFFER_TDMR) + TDXSIM_TDMR_INFO_ALIGN, &second, sizeof(second));
    for (unsigned i = 0; i < 2; i++)
        rig_store(rig, buffer_hpa(BUFFER_TDMR_LIST) + i * sizeof(uint64_t),
                  buffer_hpa(BUFFER_TDMR) + i * TDXSIM_TDMR_INFO_ALIGN);
}

static void prepare_update(struct rig *rig)
{
    const struct seam_module module = SEAM_DEFAULT_MODULE;
    struct tdxsim_seamldr_params params = {
        .scenario = TDXSIM_SEAMLDR_UPDATE,
        .sigstruct_pa = buffer_hpa(BUFFER_SIGSTRUCT),
        .num_module_pages = 1,
        .module_pages = {buffer_hpa(BUFFER_MODULE)},
    };
    uint8_t sigstruct[SEAM_SIGSTRUCT_BYTES];
    uint8_t page[PAGE_BYTES];

    REQUIRE(seam_package_size(&module) == sizeof(page), "the built-in module is not one page");
    seam_package_build(&module, sigstruct, page);
    rig_write(rig, buffer_hpa(BUFFER_LOADER_PARAMS), &params, sizeof(params));
    rig_write(rig, buffer_hpa(BUFFER_SIGSTRUCT), sigstruct, sizeof(sigstruct));
    rig_write(rig, buffer_hpa(BUFFER_MODULE), page, sizeof(page));
}

/* The first shared GPA leads to BUFFER_SHARED_PAGE, from the first table or from the second. */
static void prepare_shared_ept(struct rig *rig)
{
    const uint64_t root = buffer_hpa(BUFFER_SHARED_EPT);

    for (unsigned i = 0; i < SHARED_EPT_LEVELS; i++)
        rig_store(rig, root + i * PAGE_BYTES,
                  (root + (i + 1) * PAGE_BYTES) | EPT_RWX |
                      (i + 1 == SHARED_EPT_LEVELS ? EPT_WRITE_BACK : 0));
    rig_store(rig, root + BIT(51) / level_bytes(4) * sizeof(uint64_t), rig_load(rig, root));
    rig_store(rig, root + PAGE_BYTES + BIT(47) / level_bytes(3) * sizeof(uint64_t),
              rig_load(rig, root + PAGE_BYTES));
}

void prepare_buffers(struct rig *rig, unsigned variant)
{
    const uint64_t filters[] = {TDXSIM_EVENT_FILTER(0x3c, 0), TDXSIM_EVENT_FILTER(0xc0, 0),
                                TDXSIM_EVENT_FILTER(0x2e, 0x41)};

    rig->book.has_giant = variant & WITH_GIANT;
    prepare_tdmr(rig, variant & WITH_DYNAMIC_PAMT);
    prepare_update(rig);
    prepare_shared_ept(rig);
    rig_write(rig, buffer_hpa(BUFFER_EVENT_FILTERS), filters, sizeof(filters));
    rig->book.shared_bit = BIT(47);
}

void start_module(struct rig *rig)
{
    MUST_CALL(rig, 0, .rax = WITH_VERSION(TDXSIM_TDH_SYS_INIT, 1),
              .r8 = buffer_hpa(BUFFER_FATAL_INFO) | TDXSIM_FATAL_NMI);
    for (unsigned lp = 0; lp < RIG_LPS; lp++)
        MUST_CALL(rig, lp, .rax = TDXSIM_TDH_SYS_LP_INIT);
}

void boot(struct rig *rig, unsigned variant)
{
    const bool dynamic_pamt = variant & WITH_DYNAMIC_PAMT;

    prepare_buffers(rig, variant);
    start_module(rig);
    MUST_CALL(rig, 0, .rax = TDXSIM_TDH_SYS_CONFIG, .rcx = buffer_hpa(BUFFER_TDMR_LIST), .rdx = 1,
              .r8 = RIG_MODULE_KEYID | (dynamic_pamt ? TDXSIM_SYS_CONFIG_DYNAMIC_PAMT : 0));
    for (unsigned lp = 0; lp < RIG_LPS; lp += RIG_LPS_PER_PACKAGE)
        MUST_CALL(rig, lp, .rax = TDXSIM_TDH_SYS_KEY_CONFIG);
    while (MUST_CALL(rig, 0, .rax = TDXSIM_TDH_SYS_TDMR_INIT, .rcx = TDMR_BASE).rdx <
           TDMR_BASE + TDMR_BYTES)
        ;
    if (dynamic_pamt)
        MUST_CALL(rig, 0, .rax = TDXSIM_TDH_PHYMEM_PAMT_ADD, .rcx = ARENA | 1,
                  .rdx = arena_page(BLOCK_PAGES - 2), .r8 = arena_page(BLOCK_PAGES - 1));
    rig->book.reloaded = false;
}
