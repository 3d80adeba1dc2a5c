/*
 * Cached translations of shared memory. The module makes a host track its private mappings, but
 * nothing stops it from changing the shared EPT and forgetting the shootdown.
 */
#include <inttypes.h>

#include "cpu/vmx_defs.h"
#include "sim/check/checker.h"

#define TABLE_ENTRIES 512U

void stale_note_store(struct checker *checker, struct tdxsim_range range, const struct site *site)
{
    checker->stores[checker->store_count++ % RECENT_STORES] =
        (struct recent_store){range, site, pthread_self()};
}

/* The number, counting from 1, of the latest store that is remembered in a range; or 0. */
static uint64_t latest_store(const struct checker *checker, uint64_t pa, uint64_t size)
{
    for (uint64_t number = checker->store_count;
         number > 0 && checker->store_count - number < RECENT_STORES; number--) {
        const struct tdxsim_range *range = &checker->stores[(number - 1) % RECENT_STORES].range;

        if (range->base < pa + size && pa < range->base + range->size)
            return number;
    }
    return 0;
}

/* The same for the entries on the way to `gpa`, as the shared EPT now stands. */
static uint64_t latest_change(const struct checker *checker, const struct vmcs *vmcs, uint64_t gpa)
{
    uint64_t entry = vmcs_get(vmcs, VMCS_SHARED_EPTP);
    uint64_t latest = 0;

    for (unsigned level = field_get(vmcs_get(vmcs, VMCS_EPTP), EPTP_LEVELS) + 1; level-- > 0;) {
        uint64_t hpa =
            (entry & EPT_ADDRESS) + gpa / level_bytes(level) % TABLE_ENTRIES * sizeof(entry);

        latest = max_u64(latest, latest_store(checker, checker_pa(checker, hpa), sizeof(entry)));
        if (mktme_peek(checker->sim->machine->mktme, hpa, &entry, sizeof(entry)).result !=
                MKTME_OK ||
            !(entry & EPT_RWX) || (entry & EPT_LEAF))
            break;
    }
    return latest;
}

void stale_judge(struct checker *checker, unsigned lp, uint64_t gpa, uint64_t hpa)
{
    const struct sim_lp *own = &checker->sim->lps[lp];
    const struct machine *machine = checker->sim->machine;
    char vcpu[PHRASE_BYTES];

    if (hpa >> machine->keyid_shift >= machine->first_private_keyid)
        return;

    uint64_t page = checker_page(checker, hpa);
    uint64_t changed = latest_change(checker, machine->lps[lp].vmcs, gpa);
    const struct recent_store *change =
        changed ? &checker->stores[(changed - 1) % RECENT_STORES] : NULL;
    const struct loan *loan = ledger_find(&checker->known.ledger, page);
    bool reused =
        loan_is_open(loan) || (change && latest_store(checker, page, PAGE_BYTES) > changed);

    /* A correct shootdown takes time: the guest may use the page until the host does. */
    if (!reused && (own->tracked || (change && !pthread_equal(change->thread, pthread_self()))))
        return;

    const struct charge charge = {
        TDXSIM_CHECK_STALE_TRANSLATION,
        vcpu_describe(checker, own->vcpu & ~VCPU_RUNNING, vcpu),
        checker_pa(checker, hpa),
        {checker_site(checker, "an access by the guest", lp)},
        {loan_is_open(loan) ? loan->given : NULL},
        {change ? change->site : NULL, "The shared EPT was changed by"},
    };
    report_add(checker, &charge,
               "%s reached 0x%" PRIx64 " through a cached translation of shared GPA 0x%" PRIx64
               ", which the shared EPT no longer gives%s. After changing an entry, call "
               "TDH.MEM.TRACK and make each running VCPU exit.",
               vcpu, charge.address, gpa, reused ? ", and the host has reused the page" : "");
}
