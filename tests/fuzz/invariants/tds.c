/* Each TD's structures account for its pages, its VCPUs and its KeyID, and hold no lock. */
#include "fuzz/invariants/census.h"
#include "module/keyid.h"
#include "module/vp/vcpu.h"
#include "sim/platform.h"

struct view {
    struct census *census;
    uint64_t hpa;
    uint64_t key; /* The KeyID, in its place in an HPA. */
    struct tdr tdr;
    struct tdcs tdcs;
};

#define FOR_EACH_PAGE(page, census)                                                                \
    for (const struct owned_page *(page) = (census)->pages;                                        \
         (page) < (census)->pages + (census)->count; (page)++)

static bool owns(const struct view *td, const struct owned_page *page)
{
    return page->owner == td->hpa && page->type != PT_TDR && page->type != PT_MMIO_MT;
}

static void claim(struct view *td, uint64_t hpa, unsigned type)
{
    census_claim(td->census, td->hpa, td->tdr.hkid, hpa, type, PAGE_4K);
}

static void check_locks(const struct view *td)
{
    const struct tdcs *tdcs = &td->tdcs;

    require_unlocked(&tdcs->op_state_lock.lock, "operation state", td->hpa);
    require_unlocked(&tdcs->secure_ept_lock.lock, "Secure EPT", td->hpa);
    require_unlocked(&tdcs->epoch_lock, "epoch", td->hpa);
    require_unlocked(&tdcs->rtmr_lock.lock, "RTMR", td->hpa);
    require_unlocked(&tdcs->servtd_bindings_lock.lock, "service TD", td->hpa);
    require_unlocked(&tdcs->mig_lock, "migration", td->hpa);
    /* A VCPU that finds its TD fatal leaves without touching the TDCS. */
    REQUIRE(td->tdr.fatal || (!tdcs->refcount[0] && !tdcs->refcount[1]),
            "TD %#" PRIx64 " counts VCPUs in a TLB epoch, though none runs", td->hpa);
}

static void check_vcpus(struct view *td)
{
    unsigned associated = 0;

    FOR_EACH_PAGE(page, td->census)
    {
        struct tdvps tdvps;

        if (!owns(td, page) || page->type != PT_TDVPR)
            continue;
        peek(td->census->rig, page->hpa | td->key, &tdvps, sizeof(tdvps), "a TDVPR page");
        for (unsigned i = 0; i < tdvps.num_tdvps_pages; i++)
            claim(td, tdvps.tdvps_page_pa[i], i ? PT_TDCX : PT_TDVPR);
        associated += tdvps.assoc_lpid != VCPU_NO_LP;
    }
    REQUIRE(associated == td->tdcs.num_assoc_vcpus,
            "TD %#" PRIx64 " counts %u VCPUs that are tied to an LP, but has %u", td->hpa,
            td->tdcs.num_assoc_vcpus, associated);
}

static void check_streams(struct view *td)
{
    uint64_t links[TD_MAX_MIGS];

    peek(td->census->rig, td->tdr.tdcx_pa[TDCS_PAGE_MIGSC_LINKS], links,
         td->tdcs.num_migs * sizeof(*links), "the list of streams");
    for (unsigned i = 0; i < td->tdcs.num_migs; i++) {
        REQUIRE(!(links[i] & MIGSC_LINK_LOCK), "stream %u of TD %#" PRIx64 " is still locked", i,
                td->hpa);
        claim(td, (links[i] & MIGSC_LINK_HPA) | td->key, PT_TDCX);
    }
}

/* For a TD that still has its key. Returns how many MMIO pages it maps. */
static unsigned check_structures(struct view *td)
{
    unsigned mmio = 0;

    for (unsigned i = 0; i < td->tdr.num_tdcx; i++)
        claim(td, td->tdr.tdcx_pa[i], PT_TDCX);
    if (td->tdr.num_tdcx >= TDCS_MIN_PAGES) {
        peek(td->census->rig, td->tdr.tdcx_pa[TDCS_PAGE_MAIN], &td->tdcs, sizeof(td->tdcs),
             "a TDCS");
        check_locks(td);
        check_vcpus(td);
        check_streams(td);
        mmio = check_sept(td->census, td->hpa, &td->tdr, &td->tdcs);
    }

    FOR_EACH_PAGE(page, td->census)
    REQUIRE(!owns(td, page) || page->claimed,
            "the PAMT gives %s page %#" PRIx64 " to TD %#" PRIx64 ", which does not use it",
            tdxsim_page_type_name(page->type), page->hpa, td->hpa);
    return mmio;
}

static void check_children(struct view *td)
{
    bool keyed = td->tdr.lifecycle_state != TD_TEARDOWN;
    uint64_t least = keyed ? check_structures(td) : 0;

    FOR_EACH_PAGE(page, td->census)
    least += owns(td, page) ? level_bytes(page->level) / PAGE_BYTES : 0;

    /* Without its key, a TD no longer shows what MMIO it maps. */
    uint64_t most = least + (keyed ? 0 : td->census->rig->book.mmio.count);
    REQUIRE(td->tdr.chldcnt >= least && td->tdr.chldcnt <= most,
            "TD %#" PRIx64 " counts %" PRIu64 " pages, but has %" PRIu64, td->hpa, td->tdr.chldcnt,
            least);
}

/* Checks the TD's entry in `kot`, and crosses it out. */
static void check_keyid(const struct view *td, struct kot *kot)
{
    unsigned lifecycle = td->tdr.lifecycle_state;
    struct kot_entry *entry = &kot->entries[td->tdr.hkid % MAX_KEYIDS];

    if (lifecycle == TD_TEARDOWN)
        return;
    REQUIRE(entry->state == (lifecycle == TD_BLOCKED ? KOT_FLUSHED : KOT_ASSIGNED),
            "TD %#" PRIx64 " has KeyID %u, which is free, another's or in the wrong state", td->hpa,
            td->tdr.hkid);
    entry->state = KOT_FREE;
}

void check_tds(struct census *census)
{
    const struct machine *machine = census->rig->sim->machine;
    struct view td = {.census = census};
    struct kot kot;

    peek_global(census->rig, GLOBAL_PAGE_KOT, &kot, machine->keyid_count * sizeof(*kot.entries));
    FOR_EACH_PAGE(page, census)
    {
        if (page->type != PT_TDR)
            continue;
        td.hpa = page->hpa;
        peek(census->rig, page->hpa | census->module_key, &td.tdr, sizeof(td.tdr), "a TDR");
        td.key = (uint64_t)td.tdr.hkid << machine->keyid_shift;
        check_keyid(&td, &kot);
        check_children(&td);
    }
    for (unsigned keyid = 0; keyid < machine->keyid_count; keyid++)
        REQUIRE(kot.entries[keyid].state == (keyid == RIG_MODULE_KEYID ? KOT_RESERVED : KOT_FREE),
                "KeyID %u is in state %u, but no TD has it", keyid, kot.entries[keyid].state);
}
