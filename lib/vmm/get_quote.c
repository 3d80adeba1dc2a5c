/* Both sides of the GetQuote hypercall. */
#include "vmm/get_quote.h"

#include <inttypes.h>

#include <tdxsim/abi/signing.h>
#include <tdxsim/quote.h>

#define REQUEST_VERSION 1
#define HEADER_BYTES    sizeof(struct tdxsim_quote_request)

_Static_assert(HEADER_BYTES + TDXSIM_QUOTE_MAX_SIZE == TDXSIM_QUOTE_BUFFER_SIZE, "a quote fits");

/* Every member comes from the guest. */
static enum tdxsim_result read_request(struct tdxsim_td *td, uint64_t gpa, uint64_t size,
                                       struct tdxsim_quote_request *request)
{
    PASS(vmm_td_check_range(td, gpa, size));
    PASS(tdxsim_td_read_shared(td, gpa, request, HEADER_BYTES));
    if (request->version == REQUEST_VERSION && HEADER_BYTES + request->in_size <= size)
        return TDXSIM_OK;
    return sim_fail(td_platform(td), TDXSIM_E_ARGUMENT,
                    "GPA 0x%" PRIx64 " holds no GetQuote request of version 1 within 0x%" PRIx64
                    " bytes",
                    gpa, size);
}

/* A guest polls the status, so that is written last. */
static enum tdxsim_result set_status(struct tdxsim_td *td, uint64_t gpa, uint64_t status,
                                     uint32_t out_size)
{
    PASS(tdxsim_td_write_shared(td, gpa + offsetof(struct tdxsim_quote_request, out_size),
                                &out_size, sizeof(out_size)));
    return tdxsim_td_write_shared(td, gpa + offsetof(struct tdxsim_quote_request, status), &status,
                                  sizeof(status));
}

static enum tdxsim_result write_answer(struct tdxsim_td *td, uint64_t gpa, uint64_t size,
                                       size_t report_size)
{
    struct tdxsim_tdreport_v2 report;
    uint8_t quote[TDXSIM_QUOTE_MAX_SIZE];
    size_t quote_size;

    if (report_size > sizeof(report))
        return set_status(td, gpa, TDXSIM_QUOTE_ERROR, 0);
    PASS(tdxsim_td_read_shared(td, gpa + HEADER_BYTES, &report, report_size));

    enum tdxsim_result result =
        tdxsim_quote(td_platform(td), &report, report_size, quote,
                     min_u64(size - HEADER_BYTES, sizeof(quote)), &quote_size);
    if (result == TDXSIM_E_FORMAT || result == TDXSIM_E_LIMIT)
        return set_status(td, gpa, TDXSIM_QUOTE_ERROR, 0);
    PASS(result);

    /* The guest need not have touched more than the first page. */
    PASS(tdxsim_td_map(td, gpa, align_up(HEADER_BYTES + quote_size, PAGE_BYTES)));
    PASS(tdxsim_td_write_shared(td, gpa + HEADER_BYTES, quote, quote_size));
    return set_status(td, gpa, TDXSIM_QUOTE_SUCCESS, quote_size);
}

enum tdxsim_result tdxsim_td_answer_quote(struct tdxsim_td *td, uint64_t gpa, uint64_t size)
{
    struct tdxsim_quote_request request;

    NEED(NULL, td);
    PASS(read_request(td, gpa, size, &request));
    PASS(write_answer(td, gpa, size, request.in_size));
    for (unsigned i = 0; i < td->vcpu_count; i++) {
        if (td->vcpus[i].event_vector)
            PASS(tdxsim_td_interrupt(td, i, td->vcpus[i].event_vector));
    }
    return TDXSIM_OK;
}

enum tdxsim_result run_get_quote(struct run *run, uint64_t gpa, uint64_t size,
                                 enum tdxsim_action *action)
{
    struct tdxsim_quote_request request;
    enum tdxsim_result result = read_request(run->td, gpa, size, &request);

    *action = TDXSIM_REFUSE;
    if (result != TDXSIM_OK)
        return result == TDXSIM_E_ARGUMENT ? TDXSIM_OK : result;
    PASS(set_status(run->td, gpa, TDXSIM_QUOTE_IN_FLIGHT, 0));
    if (run->ops.quote) {
        *action = run->ops.quote(run->ops.arg, run->index, gpa, size);
        return TDXSIM_OK;
    }
    PASS(tdxsim_td_answer_quote(run->td, gpa, size));
    *action = TDXSIM_CONTINUE;
    return TDXSIM_OK;
}

uint64_t tdxsim_ghci_get_quote(struct tdxsim_guest *guest, uint64_t gpa, const void *report,
                               size_t report_size, uint8_t quote[TDXSIM_QUOTE_MAX_SIZE],
                               size_t *size)
{
    struct tdxsim_quote_request request = {REQUEST_VERSION, TDXSIM_QUOTE_IN_FLIGHT, report_size};
    struct tdxsim_regs regs = {
        .r11 = TDXSIM_GHCI_GET_QUOTE, .r12 = gpa, .r13 = TDXSIM_QUOTE_BUFFER_SIZE};

    if (size)
        *size = 0;
    if (!guest || !report || !quote || !size || report_size > TDXSIM_QUOTE_MAX_SIZE ||
        !(gpa & tdxsim_ghci_shared_bit(guest)))
        return TDXSIM_GHCI_INVALID_OPERAND;
    tdxsim_guest_write(guest, gpa, &request, HEADER_BYTES);
    tdxsim_guest_write(guest, gpa + HEADER_BYTES, report, report_size);
    if (tdxsim_ghci_call(guest, &regs) != TDXSIM_GHCI_SUCCESS)
        return regs.r10 ? regs.r10 : TDXSIM_GHCI_INVALID_OPERAND;

    while (request.status == TDXSIM_QUOTE_IN_FLIGHT) {
        tdxsim_guest_pause(guest);
        tdxsim_guest_read(guest, gpa, &request, HEADER_BYTES);
    }
    if (request.status != TDXSIM_QUOTE_SUCCESS)
        return request.status;
    /* The host is not trusted to stay inside the buffer. */
    if (request.out_size > TDXSIM_QUOTE_MAX_SIZE)
        return TDXSIM_QUOTE_ERROR;
    tdxsim_guest_read(guest, gpa + HEADER_BYTES, quote, request.out_size);
    *size = request.out_size;
    return TDXSIM_QUOTE_SUCCESS;
}
