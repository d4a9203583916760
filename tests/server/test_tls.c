/* Who gets into the real server through TLS, in versions 1.2 and 1.3, and who does not. */
#include <openssl/ssl.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/bytes.h"
#include "base/memory.h"
#include "server/net/tls_context.h"
#include "tests/support/nbd_client.h"
#include "tests/support/server.h"
#include "tests/support/testing.h"

#define KEY "00112233445566778899aabbccddeeff"
#define OTHER_KEY "ff112233445566778899aabbccddeeff"
#define NEW_CERTIFICATE                                                                            \
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"

struct visitor {
    const char *certificate; /* the start of its files' names in pki */
    const char *identity, *key;
    const char *export; /* "vol" */
};

static struct test_server *server;

static unsigned give_psk(SSL *session, const char *hint, char *identity, unsigned identity_most,
                         unsigned char *key, unsigned key_most)
{
    const struct visitor *visitor = SSL_get_app_data(session);
    size_t length = 0;

    (void)hint;
    snprintf(identity, identity_most, "%s", visitor->identity);
    OPENSSL_hexstr2buf_ex(key, key_most, &length, visitor->key, '\0');
    return (unsigned)length;
}

static int ask_for_tls(void)
{
    int socket = raw_greet(server->nbd_port);

    raw_option(socket, NBD_OPTION_STARTTLS, NULL, 0);
    assert_int_equal(raw_option_reply(socket), NBD_REPLY_ACK);
    return socket;
}

static SSL *prepare(const struct visitor *visitor, int version)
{
    SSL_CTX *context = SSL_CTX_new(TLS_client_method());
    SSL *session = SSL_new(context);

    SSL_CTX_free(context);
    SSL_set_security_level(session, 0);
    assert_true(SSL_set_min_proto_version(session, version) &&
                SSL_set_max_proto_version(session, version) &&
                SSL_set_app_data(session, (void *)visitor) && SSL_set_fd(session, ask_for_tls()));
    if (visitor->identity)
        SSL_set_psk_client_callback(session, give_psk);
    if (visitor->certificate) {
        AUTO_FREE char *chain =
            must_asprintf("%s/pki/%s-cert.pem", server->folder, visitor->certificate);
        AUTO_FREE char *key =
            must_asprintf("%s/pki/%s-key.pem", server->folder, visitor->certificate);
        assert_true(SSL_use_certificate_chain_file(session, chain) == 1 &&
                    SSL_use_PrivateKey_file(session, key, SSL_FILETYPE_PEM) == 1);
    }
    return session;
}

/* Leaves without a word, as QEMU does. */
static void vanish(SSL *session)
{
    close(SSL_get_fd(session));
    SSL_free(session);
}

static bool gets_in_with(struct visitor visitor, int version)
{
    char message[64] = "IHAVEOPT\0\0\0\1";
    int length = snprintf(message + 16, sizeof message - 16, "%s", visitor.export ?: "vol");
    SSL *session = prepare(&visitor, version);

    store_be32(message + 12, (uint32_t)length);
    bool admitted = SSL_connect(session) == 1 && SSL_write(session, message, 16 + length) > 0 &&
                    SSL_read(session, message, sizeof message) == 10;
    vanish(session);
    return admitted;
}

#define assert_admission(admitted, ...)                                                            \
    for (int version = TLS1_2_VERSION; version <= TLS1_3_VERSION; version++)                       \
    assert_int_equal(gets_in_with((struct visitor){__VA_ARGS__}, version), admitted)

static void launch(const char *mode, const char *lines)
{
    server = server_create(&(struct server_options){.tls = mode, .tls_lines = lines});
    const char *folder = server->folder;

    file_put(server_path(server, "keys.psk"), "alice:" KEY "\nclient:" OTHER_KEY "\n");
    program_ok(NEW_CERTIFICATE " -subj /CN=client -keyout %s/pki/forged-key.pem"
                               " -out %s/pki/forged-cert.pem",
               folder, folder);
    program_ok(NEW_CERTIFICATE " -subj /CN=bob -addext subjectAltName=DNS:bob.test"
                               " -keyout %s/pki/bob-key.pem -out %s/pki/bob-cert.pem"
                               " -CA %s/pki/ca-cert.pem -CAkey %s/pki/ca-key.pem",
               folder, folder, folder, folder);
    server_start(server);
    server_ctl_ok(server, "volume create vol 1M");
}

static int launch_strict(void **state)
{
    (void)state;
    launch("require", "verify-peer = yes\npsk-file = keys.psk");
    return 0;
}

static int destroy(void **state)
{
    (void)state;
    server_destroy(server);
    return 0;
}

static void a_certificate_or_a_key_is_needed(void **state)
{
    (void)state;
    assert_admission(true, .certificate = "client");
    assert_admission(true, .identity = "alice", .key = KEY);
    assert_admission(false, .certificate = NULL);
    assert_admission(false, .certificate = "forged");
    assert_admission(false, .identity = "alice", .key = OTHER_KEY);
    assert_admission(false, .identity = "nobody", .key = KEY);
    assert_false(gets_in_with((struct visitor){.certificate = "client"}, TLS1_1_VERSION));
    int plain = raw_greet(server->nbd_port);
    assert_int_equal(raw_go(plain, "vol"), NBD_REPLY_TLS_REQUIRED);
    close(plain);
}

static void allow_takes_only_proven_names(void **state)
{
    (void)state;
    launch("on", "verify-peer = no\npsk-file = keys.psk");
    server_ctl_ok(server, "volume create a 1M allow=cert:client,bob.test,psk:alice");
    assert_admission(true, .certificate = "forged");
    assert_admission(true, .certificate = "client", .export = "a");
    assert_admission(true, .certificate = "bob", .export = "a");
    assert_admission(true, .identity = "alice", .key = KEY, .export = "a");
    assert_admission(false, .export = "a");
    assert_admission(false, .certificate = "forged", .export = "a");
    assert_admission(false, .identity = "client", .key = OTHER_KEY, .export = "a");

    /* With only a suite that the key cannot go with, its identity is named but never proven. */
    struct visitor poser = {.identity = "alice", .key = OTHER_KEY};
    SSL *session = prepare(&poser, TLS1_3_VERSION);
    char reply[10];
    assert_true(SSL_set_ciphersuites(session, "TLS_AES_256_GCM_SHA384"));
    assert_int_equal(SSL_connect(session), 1);
    assert_int_equal(SSL_write(session, "IHAVEOPT\0\0\0\1\0\0\0\1a", 17), 17);
    assert_true(SSL_read(session, reply, sizeof reply) <= 0);
    vanish(session);
}

/*
 * Appends a list to ca-crl.pem. Files are named by their start: it is signed with the certificate
 * `signer` and the key `key`, and names `revoked`, or nobody if that is NULL.
 */
static void add_list(const char *signer, const char *key, const char *revoked,
                     const char *extensions, const char *dates)
{
    const char *folder = server->folder;

    file_put(server_path(server, "index"), "%s", "");
    file_put(server_path(server, "ca.conf"),
             "[ca]\ndefault_ca=a\n[a]\ndatabase=%s/index\ncertificate=%s/pki/%s-cert.pem\n"
             "private_key=%s/pki/%s-key.pem\ndefault_md=sha256\ndefault_crl_days=2\n"
             "crl_extensions=e\n[e]\n%s\n",
             folder, folder, signer, folder, key, extensions);
    if (revoked)
        program_ok("openssl ca -config %s/ca.conf -revoke %s/pki/%s-cert.pem", folder, folder,
                   revoked);
    FILE *file = fopen(server_path(server, "pki/ca-crl.pem"), "ae");
    assert_non_null(file);
    fputs(program_ok("openssl ca -config %s/ca.conf -gencrl %s", folder, dates), file);
    assert_int_equal(fclose(file), 0);
}

static void revoke_bob(void)
{
    add_list("ca", "ca", "bob", "", "");
}

/* Restarts with the lists that were added, and makes room for the next. */
static void take_up_lists(void)
{
    server_stop(server);
    server_start(server);
    assert_int_equal(unlink(server_path(server, "pki/ca-crl.pem")), 0);
}

static void assert_only_bob_is_out(void)
{
    take_up_lists();
    assert_admission(false, .certificate = "bob");
    assert_admission(true, .certificate = "client");
}

static void every_kind_of_list_counts(void **state)
{
    const char *folder = server->folder;
    const char *past = "-crl_lastupdate 20200101000000Z -crl_nextupdate 20200102000000Z";

    (void)state;
    program_ok("openssl req -x509 -key %s/pki/ca-key.pem -subj '/CN=strided authority' -out "
               "%s/pki/renewed-cert.pem",
               folder, folder);
    add_list("renewed", "ca", "bob", "authorityKeyIdentifier=keyid:always,issuer:always", "");
    assert_only_bob_is_out();
    add_list("ca", "ca", NULL, "", "");
    add_list("ca", "ca", "bob", "2.5.29.27=critical,ASN1:INTEGER:1", "");
    assert_only_bob_is_out();
    add_list("ca", "ca", "bob", "issuingDistributionPoint=critical,@p\n[p]\nindirectCRL=TRUE", "");
    assert_only_bob_is_out();
    add_list("ca", "ca", NULL, "", past);
    revoke_bob();
    assert_only_bob_is_out();

    add_list("ca", "ca", NULL, "", past);
    take_up_lists();
    assert_admission(false, .certificate = "client");
}

static void issue(const char *name, const char *signer, const char *extension)
{
    const char *folder = server->folder;
    program_ok(NEW_CERTIFICATE " -subj /CN=%s -addext %s -keyout %s/pki/%s-key.pem"
                               " -out %s/pki/%s-cert.pem -CA %s/pki/%s-cert.pem"
                               " -CAkey %s/pki/%s-key.pem",
               name, extension, folder, name, folder, name, folder, signer, folder, signer);
}

static void an_issuing_authority_is_enough_until_one_above_is_revoked(void **state)
{
    const char *folder = server->folder;

    (void)state;
    issue("middle", "ca", "keyUsage=keyCertSign,cRLSign");
    issue("issuing", "middle", "keyUsage=keyCertSign,cRLSign");
    issue("server", "issuing", "subjectAltName=DNS:localhost");
    issue("client", "issuing", "extendedKeyUsage=clientAuth");
    program_ok("cp %s/pki/ca-cert.pem %s/pki/root-cert.pem", folder, folder);
    program_ok("cp %s/pki/issuing-cert.pem %s/pki/ca-cert.pem", folder, folder);
    server_stop(server);
    server_start(server);
    assert_admission(true, .certificate = "client");
    assert_admission(false, .certificate = "bob");
    server_ctl_ok(server, "--tls status");

    file_put(server_path(server, "pki/ca-cert.pem"), "%s",
             program_ok("cat %s/pki/issuing-cert.pem %s/pki/middle-cert.pem %s/pki/root-cert.pem",
                        folder, folder, folder));
    add_list("root", "ca", "middle", "", "");
    server_ctl_fails(server, 1, "revoked", "--tls status");
    take_up_lists();
    assert_admission(false, .certificate = "client");
    assert_admission(true, .certificate = "bob");
}

static void the_control_port_on_loopback_takes_tls_too(void **state)
{
    (void)state;
    assert_lacks(server_ctl_ok(server, "client list all"), "TLSv1");
    assert_contains(server_ctl_ok(server, "--tls client list all"), "cert:client");
    assert_contains(
        server_ctl_ok(server, "--tls-psk-file %s/keys.psk client list all", server->folder),
        "psk:alice");

    server_destroy(server);
    server = server_launch(NULL);
    server_ctl_fails(server, 1, "[tls]", "--tls status");
}

static void a_reload_revokes_and_a_failed_one_changes_nothing(void **state)
{
    struct nbd_handle *earlier = client_connect(
        "nbds://alice@127.0.0.1:%u/vol?tls-psk-file=%s/keys.psk", server->nbd_port, server->folder);

    (void)state;
    assert_admission(true, .certificate = "bob");
    revoke_bob();
    file_put(server_path(server, "keys.psk"), "carol:" KEY "\n");
    assert_int_equal(kill(server->pid, SIGHUP), 0);
    await_that(gets_in_with((struct visitor){.identity = "carol", .key = KEY}, TLS1_3_VERSION));
    assert_admission(false, .certificate = "bob");
    assert_admission(false, .identity = "alice", .key = KEY);
    assert_admission(true, .certificate = "client");
    assert_nbd(nbd_flush(earlier, 0));
    client_close(earlier);

    file_put(server_path(server, "keys.psk"), "carol\n");
    assert_int_equal(kill(server->pid, SIGHUP), 0);
    server_await_log(server, "keys.psk: line 1");
    assert_admission(true, .identity = "carol", .key = KEY);
}

static void broken_tls_leaves_nothing_behind(void **state)
{
    struct visitor visitor = {.certificate = "client"};
    int socket = raw_greet(server->nbd_port);

    (void)state;
    raw_send(socket, "IHAVEOPT\0\0\0\5\0\0\0\0IHAVEOPT\0\0\0\3\0\0\0\0", 32);
    raw_await_close(socket);
    server_await_log(server, "in the clear after asking for TLS");
    socket = ask_for_tls();
    raw_send(socket, "this is no handshake", 20);
    raw_await_close(socket);
    socket = ask_for_tls();
    raw_send(socket, "\x16\3\1\1", 4);
    close(socket);
    close(ask_for_tls());

    for (size_t length = 3; length < 40; length += 34) {
        SSL *session = prepare(&visitor, TLS1_3_VERSION);
        assert_int_equal(SSL_connect(session), 1);
        raw_send(SSL_get_fd(session), "\x17\3\3\0\x20" KEY, length);
        vanish(session);
    }
    await_that(server_stat(server, "protocol.nbd.open_connections") == 0);
    assert_admission(true, .certificate = "client");
}

/* As Windows saves it, after a paste that indented it. */
static void resave(const char *name, bool utf16)
{
    AUTO_FREE char *text = file_text(server_path(server, name));
    FILE *file = fopen(server_path(server, name), "we");

    assert_non_null(file);
    fputs(utf16 ? "\xff\xfe" : "\xef\xbb\xbf", file);
    for (const char *at = text; *at; at++) {
        char one[] = {*at, '\0'};
        for (const char *each = *at == '\n' ? "\r\n  " : one; *each; each++)
            fwrite((char[]){*each, '\0'}, 1 + utf16, 1, file);
    }
    assert_int_equal(fclose(file), 0);
}

static void files_work_however_they_were_saved(void **state)
{
    (void)state;
    server_stop(server);
    revoke_bob();
    resave("keys.psk", true);
    resave("pki/server-key.pem", true);
    resave("pki/server-cert.pem", false);
    resave("pki/ca-cert.pem", false);
    resave("pki/ca-crl.pem", true);
    server_start(server);
    assert_admission(true, .certificate = "client");
    assert_admission(true, .identity = "alice", .key = KEY);
    assert_admission(false, .certificate = "bob");
}

static void assert_load_fails(const char *reason)
{
    struct tls_options options = {TLS_MODE_ON, server_path(server, "pki"), NULL, true};
    struct tls_context *context;
    struct error error;

    assert_true(tls_context_load(&options, &context, &error) < 0);
    assert_contains(error.text, reason);
}

static void bad_files_are_named_with_the_cause(void **state)
{
    const char *folder = server->folder;

    (void)state;
    revoke_bob();
    program_ok("cp %s/pki/forged-cert.pem %s/pki/ca-cert.pem", folder, folder);
    assert_load_fails("ca-crl.pem: no authority in ca-cert.pem signed it");
    program_ok("truncate -s 200 %s/pki/ca-cert.pem", folder);
    assert_load_fails("ca-cert.pem: certificate 1 is damaged");
    program_ok("cp %s/pki/bob-key.pem %s/pki/server-key.pem", folder, folder);
    assert_load_fails("not the key of server-cert.pem");
    program_ok("openssl pkey -in %s/pki/bob-key.pem -aes128 -passout pass:word"
               " -out %s/pki/server-key.pem",
               folder, folder);
    assert_load_fails("passphrase");
    program_ok("openssl x509 -in %s/pki/bob-cert.pem -outform der -out %s/pki/server-cert.pem",
               folder, folder);
    assert_load_fails("server-cert.pem is not PEM");
}

int main(void)
{
#define STRICT(name) cmocka_unit_test_setup_teardown(name, launch_strict, destroy)
    const struct CMUnitTest tests[] = {
        STRICT(a_certificate_or_a_key_is_needed),
        cmocka_unit_test_teardown(allow_takes_only_proven_names, destroy),
        STRICT(a_reload_revokes_and_a_failed_one_changes_nothing),
        STRICT(every_kind_of_list_counts),
        STRICT(an_issuing_authority_is_enough_until_one_above_is_revoked),
        STRICT(the_control_port_on_loopback_takes_tls_too),
        STRICT(broken_tls_leaves_nothing_behind),
        STRICT(files_work_however_they_were_saved),
        STRICT(bad_files_are_named_with_the_cause),
    };

    signal(SIGPIPE, SIG_IGN);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
