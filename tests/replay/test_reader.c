/* Traces in each format, as people really save them, and bad ones. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include <stdio.h>
#include <string.h>

#include "replay/reader.h"

static struct trace trace;
static struct error error;

/* Feeds one byte at a time, as nothing may depend on where the input is cut. */
static int read_bytes(const void *bytes, size_t length)
{
    struct trace_reader reader;
    trace_free(&trace);
    trace_reader_init(&reader, &trace, FORMAT_AUTO, UINT64_MAX);
    for (size_t i = 0; i < length; i++)
        if (trace_reader_feed(&reader, (const uint8_t *)bytes + i, 1, &error))
            return -1;
    return trace_reader_finish(&reader, &error);
}

static void assert_request(size_t index, uint64_t time_us, bool is_write, uint64_t offset,
                           uint64_t length)
{
    assert_true(index < trace.count);
    assert_int_equal(trace.requests[index].time_us - trace.requests[0].time_us, time_us);
    assert_int_equal(trace.requests[index].is_write, is_write);
    assert_int_equal(trace.requests[index].offset, offset);
    assert_int_equal(trace.requests[index].length, length);
}

static void assert_bytes_are_sample(const void *bytes, size_t length)
{
    if (read_bytes(bytes, length))
        fail_msg("%s in: %s", error.text, (const char *)bytes);
    assert_int_equal(trace.count, 2);
    assert_request(0, 0, false, 4096, 8192);
    assert_request(1, 1500, true, 1024, 512);
}

static void assert_is_sample(const char *text)
{
    assert_bytes_are_sample(text, strlen(text));
}

static void assert_refused(const char *text, const char *reason)
{
    assert_int_not_equal(read_bytes(text, strlen(text)), 0);
    if (!strstr(error.text, reason))
        fail_msg("'%s' lacks '%s'", error.text, reason);
}

static void csv_reads_the_same_however_it_was_saved(void **state)
{
    (void)state;
    assert_is_sample("0,R,4096,8192\n1500,W,1024,512\n");
    assert_is_sample("\xef\xbb\xbf"
                     "0,R,4096,8192\r\n\r\n1500,W,1024,512");
    assert_is_sample(
        "My trace of 2024\rtime_us,op,offset,length\r0,R,4096,8192\r1500,W,1024,512\r");
    assert_is_sample("# note\n\"0\";\"read\";4096;8192;\n;;;\n 1500.0 ; w ; 1024.0 ; 512\n");
    assert_is_sample("0\tR\t4096\t8192\n1500\tW\t1024\t512\n");
    assert_is_sample("Length,Note,Offset,Op,Time Us\n8192,\"a,b\",4096,R,0\n512,,1024,W,1500\n");
    assert_is_sample("0,R,4096,8192\ntime_us,op,offset,length\n1500,W,1024,512\n");
    assert_is_sample("0,R,4100,8000\n7,R,0,0\n9,trim,0,4096\n1500,W,1030,1\n");
    assert_int_equal(trace.skipped, 2);
}

static void utf16_reads_the_same(void **state)
{
    (void)state;
    const char *text = "0,R,4096,8192\r\n1500,W,1024,512\r\n";
    for (unsigned big = 0; big < 2; big++) {
        uint8_t bytes[100] = {big ? 0xfe : 0xff, big ? 0xff : 0xfe};
        for (size_t i = 0; text[i]; i++)
            bytes[2 + 2 * i + big] = text[i];
        assert_bytes_are_sample(bytes, 2 + 2 * strlen(text));
        assert_bytes_are_sample(bytes + 2, 2 * strlen(text));
    }
}

static void the_public_formats_are_recognized(void **state)
{
    (void)state;
    assert_is_sample("Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n"
                     "128166372003061620,hm,1,Read,4096,8192,41286\n"
                     "128166372003076620,HM,1,Write,1024,512,900\n");
    assert_is_sample("0,8,8192,r,0.551706\n0,2,512,W,0.553206,extra\n");
    assert_is_sample("3,R,4096,8192,1577808000000626\n3,W,1024,512,1577808000002126\n");
    assert_is_sample(
        "opcode,device_id,offset,length,timestamp\nR,3,4096,8192,0\nW,3,1024,512,1500");
    assert_is_sample("1538323200,8,16,0,1063\n1538323200.0015,2,1,1,1063\n");
    assert_is_sample("Timestamp,Offset,Size,IOType,VolumeID\n7,8,16,0,1\n7.0015,2,1,1,1\n");
    assert_is_sample("1456135200.013118000,,,4,0,512\n1456135200.013118000,0.0008,R,4,4096,8192\n"
                     "Timestamp,Response,IOType,LUN,Offset,Size\n"
                     "1456135200.014618000,,W,4,1024,512\n");
    assert_int_equal(trace.skipped, 1);
    assert_is_sample("fio version 2 iolog\n/dev/a add\n/dev/a open\n/dev/a read 4096 8192\n"
                     "/dev/a wait 1500 0\n/dev/a sync 0 0\n/dev/a write 1024 512\n/dev/a close\n");
    assert_is_sample(
        "fio version 3 iolog\n10 f add\n100 f read 4096 8192\n1600 f write 1024 512\n");
}

static void devices_are_kept_apart(void **state)
{
    /* In each, the first and the last request are for the same device. */
    static const char *const texts[] = {
        "device_id,op,offset,length\n0,R,0,512\n1,R,0,512\n0.0,R,0,512\n",
        "op,offset,length,Disk Name\nR,0,512,sda\nR,0,512,sdb\nR,0,512,sda\n",
        "host,lun,op,offset,size\n1,2,R,0,512\n2,1,R,0,512\n1,2,R,0,512\n",
        "0,R,0,512,1000\n1,R,0,512,1001\n0,R,0,512,1002\n",
        "9,0,1,0,5\n9,0,1,0,6\n9,0,1,0,5\n",
        "9.5,0.1,R,0,0,512\n9.6,0.1,R,1,0,512\n9.7,0.1,R,0,0,512\n",
    };
    static char many[(TRACE_VOLUMES_MAX + 1) * 16];
    size_t length = 0;

    (void)state;
    for (size_t i = 0; i < ARRAY_LENGTH(texts); i++) {
        assert_int_equal(read_bytes(texts[i], strlen(texts[i])), 0);
        for (size_t request = 0; request < 3; request++)
            assert_int_equal(trace.requests[request].offset, request % 2 * TRACE_VOLUME_BYTES);
    }
    for (unsigned volume = 0; volume <= TRACE_VOLUMES_MAX; volume++)
        length += (size_t)snprintf(many + length, sizeof many - length, "9,0,1,0,%u\n", volume);
    assert_refused(many, "line 8193: more than 8192 devices");
    assert_refused("0,R,0,512,0\n100,R,0,512,1\n", "line 2: it is unclear");
    assert_refused("9,0,1,0,5\n9,0,1,2,5\n", "line 2: the operation is '2'");
    assert_refused("9,0,1,0,5\n9,0,1,0\n", "line 2: the device is missing");
}

static void blkparse_counts_each_request_once(void **state)
{
    (void)state;
    assert_is_sample("Input file sda.blktrace.0 added\n"
                     "  8,0  1  1  0.000000000  697  D   W 999 + 8 [from before]\n"
                     "  8,0  1  2  0.000100000  697  Q  RA 8 + 16 [cat]\n"
                     "  8,0  1  3  0.000100500  697  P   N [cat]\n"
                     "  8,0  1  4  0.000101000  697  D  RA 8 + 16 [cat]\n"
                     "  8,0  1  5  0.000200000  697  Q FWS [jbd2]\n"
                     "  8,0  1  6  0.000300000  697  Q  DS 64 + 64 [fstrim]\n"
                     "  8,0  0  1  0.001600000  698  Q WSM 2 + 1 [jbd2]\n"
                     "CPU0 (8,0):\n Reads Queued:  1,  8KiB\t Writes Queued:  1,  0KiB\n");
    assert_int_equal(trace.skipped, 2);
    assert_is_sample("8,0 1 1 0.0001 697 D R 8 + 16 [cat]\n8,0 1 2 0.0016 697 D W 2 + 1 [cat]\n");
}

static void a_bad_line_is_named(void **state)
{
    (void)state;
    assert_refused("0,R,0,512\r\n\r\n0,X,0,512\r\n", "line 3: the operation is 'X'");
    assert_refused("0,R,-512,512\n", "line 1: the offset is '-512'");
    assert_refused("0,R,0,512\n0,R,4.096,512\n", "line 2: the offset is '4.096'");
    assert_refused("0,R,0,512\n0,R,4,096,512\n", "line 2: found 5 fields");
    assert_refused("0,R,0,512\n0,R,512", "line 2: the length is missing");
    assert_refused("0,R,0,512\nsoon,R,0,512\n", "line 2: the time is 'soon'");
    assert_refused("1,5;0,1;R;4;0;512\n", "line 1: the time is '1,5'");
    assert_refused("0,R,99999999999999999999,512\n", "too large");
    assert_refused("0,R,18446744073709551104,512\n", "past 1 PiB");
    assert_refused("0,R,0,4294967808\n", "over 1 GiB");
    assert_refused("0,R,0,512\n#REF!,R,0,512\n", "line 2: the time is '#REF!'");
    assert_refused("1,2,3,4,5,6\n", "line 1: '1,2,3,4,5,6' is in no known format");
    assert_refused("fio version 1 iolog\n", "versions 2 and 3");
    assert_refused("8,0 1 1 0.1 6 Q R 8 + 16 [a]\nnonsense\n", "line 2");
    assert_refused("\x28\xb5\x2f\xfd\x04", "not text");
    assert_refused("time_us,op,offset,length\n", "no reads or writes");

    char long_line[LINE_BYTES_MAX + 2] = {0};
    assert_refused(memset(long_line, '1', LINE_BYTES_MAX + 1), "line 1: longer than");
}

static void packing_closes_gaps_and_keeps_volumes_apart(void **state)
{
    (void)state;
    const char *text = "1,0,512,R,5\n0,20480,2097152,R,4\n1,4098,512,R,6\n0,22528,512,W,7\n";
    assert_int_equal(read_bytes(text, strlen(text)), 0);
    assert_int_equal(trace_pack(&trace, MIB, &error), 0);
    assert_int_equal(trace.span_bytes, 4 * MIB);
    assert_request(0, 0, false, 0, 512);
    assert_request(1, 0, false, 2 * MIB, 2 * MIB);
    assert_request(2, 1000000, false, MIB + 1024, 512);
    assert_request(3, 2000000, true, 3 * MIB, 512);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(csv_reads_the_same_however_it_was_saved),
        cmocka_unit_test(utf16_reads_the_same),
        cmocka_unit_test(the_public_formats_are_recognized),
        cmocka_unit_test(devices_are_kept_apart),
        cmocka_unit_test(blkparse_counts_each_request_once),
        cmocka_unit_test(a_bad_line_is_named),
        cmocka_unit_test(packing_closes_gaps_and_keeps_volumes_apart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
