// Talks to WPRN. Nothing that comes back is believed without a signature or a hash.
namespace Wprn {
    using System;
    using System.IO;
    using System.Linq;
    using System.Net;
    using System.Security.Cryptography;
    using System.Text;

    static class Server {
        const int Tls12 = 3072, PatienceMilliseconds = 120000, LargestAnswer = 16 << 20;
        static readonly WebExceptionStatus[] NoAnswer = {
            WebExceptionStatus.ConnectFailure, WebExceptionStatus.NameResolutionFailure,
            WebExceptionStatus.Timeout
        };

        // The server chooses printers by the PC's address, which a proxy hides. So the system's proxy
        // is used only once the server has proved to be out of direct reach.
        static bool usesProxy;

        public static Plan Ask(string url, Key key, CheckIn checkIn) {
            return DirectOrByProxy(url, () => AskOnce(url, key, checkIn));
        }

        static T DirectOrByProxy<T>(string url, Func<T> work) {
            try {
                return work();
            } catch (NoConnection direct) {
                IWebProxy proxy = WebRequest.DefaultWebProxy;
                if (usesProxy || proxy == null || proxy.IsBypassed(new Uri(url))) throw;
                usesProxy = true;
                try {
                    return work();
                } catch (Failure failure) {
                    usesProxy = false;
                    throw new Failure(direct.Message + " Through the system's proxy: " + failure.Message);
                }
            }
        }

        static Plan AskOnce(string url, Key key, CheckIn checkIn) {
            checkIn.IsByProxy = usesProxy;
            checkIn.Nonce = Guid.NewGuid().ToString();
            byte[] question = Data.Write(checkIn);
            MemoryStream answer = new MemoryStream();
            string signature = Fetch("Asking " + url, url + "/agent/check-in", answer, LargestAnswer, key.Token, question);
            if (!IsSigned(answer.ToArray(), signature, key))
                throw new Failure("The plan does not bear the site's signature, so nothing was changed.");
            Plan plan = Data.Read<Plan>(answer.ToArray());
            if (plan.Request != Data.Hash(question))
                throw new Failure("The plan answers another request, so nothing was changed.");
            plan.IsByProxy = usesProxy;
            foreach (Driver driver in plan.Drivers) driver.Url = url + driver.Url;
            foreach (Printer printer in plan.Printers) printer.SettingsUrl = url + printer.SettingsUrl;
            return plan;
        }

        public static void Download(string what, string url, string path, long size) {
            DirectOrByProxy(url, () => {
                using (Stream file = File.Create(path))
                    return Fetch("Downloading " + what, url, file, size, null, null);
            });
        }

        public static byte[] Settings(Printer printer) {
            if (printer.SettingsData != null) return Convert.FromBase64String(printer.SettingsData);
            MemoryStream bin = new MemoryStream();
            Fetch("Downloading its defaults", printer.SettingsUrl, bin, LargestAnswer, null, null);
            if (Data.Hash(bin.ToArray()) != printer.Settings) throw new Failure("Its defaults were changed on their way.");
            return bin.ToArray();
        }

        static bool IsSigned(byte[] plan, string signature, Key key) {
            using (RSACryptoServiceProvider rsa = new RSACryptoServiceProvider { PersistKeyInCsp = false }) {
                rsa.ImportParameters(new RSAParameters {
                    Modulus = Convert.FromBase64String(key.Modulus), Exponent = Convert.FromBase64String(key.Exponent)
                });
                try {
                    byte[] bytes = Convert.FromBase64String(signature ?? "");
                    return bytes.Length == rsa.KeySize / 8 && rsa.VerifyData(plan, "SHA256", bytes);
                } catch (FormatException) {
                    return false;
                } catch (CryptographicException) {
                    return false;
                }
            }
        }

        // Returns the answer's signature, if it has one.
        static string Fetch(string doing, string url, Stream into, long most, string token, byte[] body) {
            // Zero lets Windows choose, and naming any version would then forbid the newer ones.
            if (ServicePointManager.SecurityProtocol != 0) ServicePointManager.SecurityProtocol |= (SecurityProtocolType)Tls12;
            HttpWebRequest request = (HttpWebRequest)WebRequest.Create(url);
            if (!usesProxy) request.Proxy = null;
            // As SYSTEM these are the computer account's, which a proxy with Windows logins may know.
            else request.Proxy.Credentials = CredentialCache.DefaultCredentials;
            request.Timeout = request.ReadWriteTimeout = PatienceMilliseconds;
            request.AllowAutoRedirect = request.KeepAlive = request.ServicePoint.Expect100Continue = false;
            try {
                if (body != null) {
                    request.Method = "POST";
                    request.ContentType = "application/json";
                    request.ContentLength = body.Length;
                    request.Headers["Authorization"] = "Bearer " + token;
                    using (Stream stream = request.GetRequestStream()) stream.Write(body, 0, body.Length);
                }
                using (HttpWebResponse response = (HttpWebResponse)request.GetResponse()) {
                    if (response.StatusCode != HttpStatusCode.OK) throw new Failure(doing + " failed: " + Refusal(response));
                    Copy(response.GetResponseStream(), into, most);
                    return response.Headers["WPRN-Signature"];
                }
            } catch (WebException error) {
                string cause = doing + " failed: " + error.GetBaseException().Message;
                if (NoAnswer.Contains(error.Status)) throw new NoConnection(cause);
                if (error.Status == WebExceptionStatus.TrustFailure)
                    throw new Failure(cause + " This PC must trust the server's certificate.");
                using (HttpWebResponse response = (HttpWebResponse)error.Response)
                    throw new Failure(response == null ? cause : doing + " failed: " + Refusal(response));
            } catch (IOException error) {
                throw new Failure(doing + " failed: " + error.Message);
            }
        }

        static void Copy(Stream from, Stream into, long most) {
            byte[] buffer = new byte[65536];
            for (int count; most > 0 && (count = from.Read(buffer, 0, (int)Math.Min(buffer.Length, most))) > 0; most -= count)
                into.Write(buffer, 0, count);
        }

        static string Refusal(HttpWebResponse response) {
            MemoryStream text = new MemoryStream();
            if ((response.ContentType ?? "").StartsWith("text/plain")) Copy(response.GetResponseStream(), text, 300);
            return ("HTTP " + (int)response.StatusCode + ". " + Encoding.UTF8.GetString(text.ToArray())).Trim();
        }
    }
}
