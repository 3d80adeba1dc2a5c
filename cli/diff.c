/* tdxsim diff */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"
#include "diff/findings.h"
#include "diff/gen/generate.h"

struct request {
    const char *module, *focus, *out, *report;
    uint64_t seed, steps;
    bool keep_going;
};

/* Prints a line for each function, and then one for each stretch of it that did not run. */
struct function_lines {
    FILE *file;
    const char *function;
    uint64_t reached, total;
    uint64_t gap_start, gap_length;
};

static void end_gap(struct function_lines *lines)
{
    if (lines->gap_length)
        fprintf(lines->file, "unreached\t%s\t0x%" PRIx64 "\t%" PRIu64 "\n",
                lines->function ? lines->function : "?", lines->gap_start, lines->gap_length);
    lines->gap_length = 0;
}

static void end_function(struct function_lines *lines)
{
    end_gap(lines);
    if (lines->total)
        fprintf(lines->file, "function\t%s\t%" PRIu64 "\t%" PRIu64 "\n",
                lines->function ? lines->function : "?", lines->reached, lines->total);
    lines->reached = lines->total = 0;
}

static void visit_instruction(void *arg, const char *function, uint64_t offset, bool reached)
{
    struct function_lines *lines = arg;

    if (function != lines->function)
        end_function(lines);
    lines->function = function;
    lines->total++;
    lines->reached += reached;
    if (reached)
        end_gap(lines);
    else if (lines->gap_length++ == 0)
        lines->gap_start = offset;
}

static int summarise(const struct bench *bench, const struct findings *findings, FILE *report)
{
    struct function_lines lines = {.file = report};
    struct tdxsim_coverage coverage;
    struct tdxsim_error error;

    if (report)
        tally_print_statuses(&bench->tally, report);
    if (tdxsim_image_coverage(findings->theirs->image, &coverage, report ? visit_instruction : NULL,
                              &lines, &error) != TDXSIM_OK)
        return cli_fail("%s", error.message);
    end_function(&lines);

    tally_print(&bench->tally, stdout);
    printf("%" PRIu64 " of the image's %" PRIu64 " instructions were reached (%.1f%%).\n",
           coverage.reached, coverage.total,
           coverage.total ? 100.0 * (double)coverage.reached / (double)coverage.total : 0.0);
    if (bench->accidents)
        printf("%" PRIu64
               " calls were not compared: whether the image survives them is a matter of chance.\n",
               bench->accidents);
    printf("%" PRIu64 " steps, %" PRIu64 " difference%s\n", bench->tally.steps, findings->count,
           findings->count == 1 ? "" : "s");
    return findings->count ? EXIT_MISMATCH : EXIT_OK;
}

static int compare(const struct request *request, enum focus focus, const struct core *theirs,
                   FILE *report)
{
    struct findings findings = {theirs, request->out, request->keep_going, stdout};
    struct bench *bench = calloc(1, sizeof(*bench));
    struct tdxsim_error error;
    int status;

    if (!bench)
        return cli_fail("out of memory");
    bench->step_limit = request->steps;
    bench->on_difference = findings_add;
    bench->arg = &findings;

    if (generate(bench, theirs, request->seed, focus, &error) != TDXSIM_OK)
        status = cli_fail("%s", error.message);
    else if (findings.error.code != TDXSIM_OK)
        status = cli_fail("%s", findings.error.message);
    else
        status = summarise(bench, &findings, report);
    free(bench);
    return status;
}

static int compare_and_report(const struct request *request, enum focus focus,
                              const struct core *theirs)
{
    FILE *report = request->report ? fopen(request->report, "we") : NULL;

    if (request->report && !report)
        return cli_fail("%s: cannot create the report: %s", request->report, strerror(errno));

    int status = compare(request, focus, theirs, report);
    if (report && (ferror(report) | fclose(report)))
        return cli_fail("%s: cannot write the report: %s", request->report, strerror(errno));
    return status;
}

int command_diff(int argc, char **argv)
{
    static const char *const focuses[FOCUS_COUNT] = {
        "all", "bringup", "memory", "metadata", "guest", "l2", "migration",
    };
    struct request request = {
        .focus = "all", .out = "difference.jsonl", .seed = 1, .steps = 100000};
    const struct cli_option options[] = {
        {"--module", .text = &request.module}, {"--seed", .number = &request.seed},
        {"--steps", .number = &request.steps}, {"--focus", .text = &request.focus},
        {"--out", .text = &request.out},       {"--keep-going", .flag = &request.keep_going},
        {"--report", .text = &request.report}, {0},
    };
    int operands = cli_parse(argc, argv, options);
    enum focus focus = FOCUS_ALL;
    struct core theirs = {0};
    struct tdxsim_error error;

    if (operands < 0)
        return EXIT_BAD_INPUT;
    if (operands > 0)
        return cli_misuse(argv[0], "diff takes options only, not '%s'", argv[1]);
    if (!request.module)
        return cli_misuse(argv[0], "diff needs --module FILE, an ELF of Intel's module");
    if (request.steps == 0)
        return cli_misuse(argv[0], "--steps must be at least 1");
    while (focus < FOCUS_COUNT && strcmp(focuses[focus], request.focus) != 0)
        focus++;
    if (focus == FOCUS_COUNT)
        return cli_misuse(argv[0], "there is no area '%s' to focus on", request.focus);
    if (tdxsim_image_open(request.module, &theirs.image, &error) != TDXSIM_OK)
        return cli_fail("%s", error.message);

    int status = compare_and_report(&request, focus, &theirs);
    tdxsim_image_close(theirs.image);
    return status;
}
